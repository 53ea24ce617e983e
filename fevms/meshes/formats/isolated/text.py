"""Text files as any editor or system saves them, and a record of those that a mesh was read from."""

import gzip
import re
from pathlib import Path

from fevms.decoding import decode

# The process reads one mesh, so these are all its files.
FILES: list[Path] = []


def read_text(path: Path) -> str:
    """Return the file's text, with plain line ends and no byte-order mark."""
    FILES.append(path)
    data = path.read_bytes()
    return decode(gzip.decompress(data) if path.suffix.lower() == ".gz" else data) + "\n"


def with_includes(path: Path, statement: str) -> str:
    """Return the text with each included file in place. The pattern `statement` captures a file's name."""

    def included(found: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", found[1]).strip(" \t\"'").replace("\\", "/")
        return with_includes(path.parent / name, statement)

    return re.sub(statement, included, read_text(path), flags=re.IGNORECASE | re.MULTILINE)


def fortran_float(word: str) -> float:
    """Return a number that may be blank, or have an exponent as in 1.5D-3 or 1.5-3."""
    return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]))", "e", word.strip()) or 0)
