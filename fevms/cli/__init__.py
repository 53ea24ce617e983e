"""The command line. Only the commands that need DOLFINx load it."""
