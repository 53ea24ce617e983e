"""Case files: from a TOML statement of a problem to its results."""
