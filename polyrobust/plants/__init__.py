"""Plants, families of plants, and their discretisation."""
