"""Rewrites what TOML would refuse or misread though its meaning is plain. Lines keep their numbers."""

import re

_STRINGS_AND_COMMENTS = (
    r'"""(?:[^\\"]|\\[\s\S]|"(?!""))*+"{0,5}',
    r"'''(?:[^']|'(?!''))*+'{0,5}",
    r'"(?:[^\\"\n]|\\.)*+"?',
    r"'[^'\n]*+'?",
    r"#.*",
)
STRING_OR_COMMENT = re.compile("|".join(_STRINGS_AND_COMMENTS))

# What a word processor or a web page puts in place of TOML's own punctuation, and keys such as ν.
_SLIPS = (
    r"[“„‘](?P<quoted>[^“”„‘’\"\n]*+)[”“’\"]",
    r"(?P<minus>[−–])",
    r"(?P<space>[\xa0\u2000-\u200b\u202f\u3000\ufeff])",
    r"(?<![\w-])(?P<key>[\w-]++)(?=[ \t]*+=)",
    r"(?<=\[data\.)(?P<name>\w++)(?=\])",
)
# Strings and comments come first, so that nothing inside them is taken for a slip.
_TYPOGRAPHY = re.compile("|".join(_STRINGS_AND_COMMENTS + _SLIPS), re.IGNORECASE)
_PATH = re.compile(r'(\b(?:file|facets)[ \t]*+=[ \t]*+")([^"\n]*+)', re.IGNORECASE)
_BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
_SHARED_HEADING = re.compile(r"^[ \t]*+\[\[?[ \t]*+(?:boundary|well|data)\b", re.IGNORECASE | re.MULTILINE)


def mend(text: str) -> str:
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
