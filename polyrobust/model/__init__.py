"""Plants, families, controllers and specifications."""
