"""This package holds plants, families of plants, and their discretisation."""
