"""Paths in a case file, which are relative to its folder."""

import os
from pathlib import Path

from fevms.case.reading.tables import Entry
from fevms.case.spelling import shorten, suggest


def existing_file(entry: Entry, folder: Path, example: str) -> Path:
    name = entry.text(f'a path in quotes, such as "{example}"').replace("\\", "/")
    path = folder / os.path.expanduser(name.replace("\0", ""))
    if os.path.isdir(path):
        raise entry.error(f"{path} is a directory. Name the file in it.")
    if not os.path.exists(path):
        try:
            others = sorted(n for n in os.listdir(path.parent) if not n.endswith(".toml") and n[0] != ".")
        except OSError:
            others = []
        remedy = suggest(path.name, others) if others else "Give its path relative to the case file."
        raise entry.error(f"there is no file {shorten(str(path), 300)}. {remedy}")
    return path
