"""These modules define a study: its schema, the TOML and .mat readers, and its plant."""
