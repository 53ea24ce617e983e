"""From the bytes of a text file, however an editor or a spreadsheet saved them, to its text."""

import json
import re

from fevms.errors import InputError


def decode(data: bytes) -> str:
    """Return the text, with plain line ends. What is not Unicode is read as Windows-1252."""
    # Our files start with an ASCII character as JSON does, so its test finds UTF-16 and -32 without a mark.
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(f"this is not valid {encoding.upper()} text. Save it again as UTF-8.") from None
        text = data.removeprefix(b"\xef\xbb\xbf").decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r\r?\n|\r", "\n", text).rstrip("\x1a")
