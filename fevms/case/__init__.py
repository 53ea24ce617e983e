"""Case files: from the TOML statement of a problem to a checked Case."""
