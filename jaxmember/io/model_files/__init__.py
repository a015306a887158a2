"""Models, to and from TOML."""
