"""From the bytes of a case file, however an editor saved them, to its TOML document."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fevms.case import limits
from fevms.case.spelling import shorten
from fevms.decoding import decode
from fevms.errors import InputError

_STRINGS_AND_COMMENTS = (
    r'"""(?:[^\\"]|\\[\s\S]|"(?!""))*+"{0,5}',
    r"'''(?:[^']|'(?!''))*+'{0,5}",
    r'"(?:[^\\"\n]|\\.)*+"?',
    r"'[^'\n]*+'?",
    r"#.*",
)
_STRING_OR_COMMENT = re.compile("|".join(_STRINGS_AND_COMMENTS))

# What a word processor or a web page puts in place of TOML's own punctuation, and keys such as ν.
_SLIPS = (
    r"[“„‘](?P<quoted>[^“”„‘’\"\n]*+)[”“’\"]",
    r"(?P<minus>[−–])",
    r"(?P<space>[\xa0\u2000-\u200b\u202f\u3000\ufeff])",
    r"(?<![\w-])(?P<key>[\w-]++)(?=[ \t]*+=)",
    r"(?:(?<=\[data\.)|(?<=\[field\.))(?P<name>\w++)(?=\])",
)
# Strings and comments come first, so that nothing inside them is taken for a slip.
_TYPOGRAPHY = re.compile("|".join(_STRINGS_AND_COMMENTS + _SLIPS), re.IGNORECASE)
_PATH = re.compile(r'(\b(?:file|facets|table|results)[ \t]*+=[ \t]*+")([^"\n]*+)', re.IGNORECASE)
_BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
_SHARED_HEADING = re.compile(
    r"^[ \t]*+\[\[?[ \t]*+(?:boundary|well|data|field)\b", re.IGNORECASE | re.MULTILINE
)
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{limits.TOML_DEPTH}}}")


def load_document(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file. Errors do not name the file; the caller does."""
    text = _mended(decode(_read(path)))
    _check_bulk(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(text, str(error)) from None
    except ValueError:  # Python's own limit on the digits of an integer
        raise InputError("a number has thousands of digits. Shorten it.") from None


def _read(path: Path) -> bytes:
    remedy = "Give the path of a TOML case file; 'fevms example' lists some to start from."
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"there is no such file. {remedy}") from None
    except IsADirectoryError:
        raise InputError(f"this is a directory. {remedy}") from None
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}). Check its path and rights.") from None
    if data.startswith((b"$MeshFormat", b"<?xml", b"<Xdmf")):
        raise InputError('this looks like a mesh. Name it in a case file, as file = "..." under [mesh].')
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"the file is larger than {limits.FILE_BYTES:,} bytes. Keep large meshes in a mesh file."
        )
    return data


def _mended(text: str) -> str:
    """Rewrite what TOML would refuse or misread though its meaning is plain. Lines keep their numbers."""
    text = _TYPOGRAPHY.sub(_plain, text)
    # In "meshes\new.msh" TOML would see a line break.
    text = _PATH.sub(lambda match: match[1] + _BACKSLASH.sub("/", match[2]), text)
    # [[Boundary]] and [[boundary]] must form one list, in the order of the file.
    return _SHARED_HEADING.sub(lambda match: match[0].lower(), text)


def _plain(match: re.Match[str]) -> str:
    kind = match.lastgroup
    if kind == "quoted" or (kind in ("key", "name") and not match[0].isascii()):
        return f'"{match[kind]}"'
    return {"minus": "-", "space": " "}.get(str(kind), match[0])


def _check_bulk(text: str) -> None:
    """Refuse too many values, too deep brackets or too long dotted keys, which would stall tomllib."""
    bare = _STRING_OR_COMMENT.sub(lambda match: "s" + "\n" * match[0].count("\n"), text)
    if sum(bare.count(mark) for mark in ",=[") > limits.TOML_VALUES:
        raise InputError(f"the file has more than {limits.TOML_VALUES:,} values. Shorten its longest lists.")
    found, depth = _LONG_DOTTED_KEY.search(bare), 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > limits.TOML_DEPTH:
            found = bracket
            break
    if found:
        line = bare.count("\n", 0, found.start()) + 1
        raise InputError(
            f"line {line}: lists or tables are nested more than {limits.TOML_DEPTH} deep. Flatten them."
        )


def _syntax_error(text: str, report: str) -> InputError:
    reason, _, place = report.rpartition(" (at ")
    lines = text.split("\n")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.rstrip().count("\n") + 1
    line = lines[number - 1].strip()
    if "twice" in reason or "overwrite" in reason:
        remedy = "Give each key and table once; several boundary conditions each start with [[boundary]]."
    elif not found or "Unclosed" in reason:
        remedy = "Close every bracket and quote, and put commas between the entries of a list."
    elif re.search(r"=\s*-?\d+,\d|[^\w.]\.\d|\d\.(?!\d)", line):
        remedy = "Write numbers with a point and a digit on both sides of it, as in 0.5."
    else:
        remedy = 'Write key = value, with words and formulas in quotes, as in source = "2*x".'
    return InputError(f"line {number}: not valid TOML ({shorten(reason, 100)}): {shorten(line)}. {remedy}")
