"""What a study is: its schema, the TOML and .mat readers, and its plant."""
