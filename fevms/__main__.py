"""python -m fevms."""

from fevms.cli.main import program

program()
