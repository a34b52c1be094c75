"""A case: a problem with its settings, and its form as a TOML file."""
