"""A first scheme.toml, from what an engineer already has."""
