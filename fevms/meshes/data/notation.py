"""How a text writes its numbers: what separates them, and which mark starts their decimals."""

import csv
import re
from collections.abc import Iterable, Sequence

from fevms.errors import InputError

NUMERAL = re.compile(r"[+-]?[.,]?[0-9][0-9.,'’ ]*+(?:[eEdD][+-]?[0-9]+)?")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_DECIMAL_COMMA = re.compile(rf"[+-]?\d[\d.]*+(?:,\d+)?{_EXPONENT}")
_TWO_READINGS = re.compile(rf"[+-]?\d+(?:,(\d+){_EXPONENT})?")
_THOUSANDS = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"
_GROUPED = {mark: re.compile(_THOUSANDS % re.escape(mark)) for mark in ".,"}
_SPACED = re.compile(_THOUSANDS % " " + r"(?:[.,]\d+)?")
_NUMBER = {
    mark: re.compile(rf"(?:{_THOUSANDS % others}|[+-]?\d*)(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?")
    for mark, others in ((".", "[,'’ ]"), (",", "[.'’ ]"))
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ",'’ "),
    ",": str.maketrans("dD,", "ee.", ".'’ "),
}
SAY_DECIMAL = 'Say which with decimal = "," or decimal = ".".'


def separator(lines: Sequence[tuple[int, str]], decimal: str | None) -> str:
    """Return what stands between the numbers of these numbered lines; " " is any white space."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines]
    words = [re.search(r"[^\W\deEdD]", line) for line in bare]
    rows = [line for line, word in zip(bare, words, strict=True) if not word] or bare[-1:]
    text = "\n".join(rows)
    for mark in ";|":
        if mark in text:
            return mark
    if "," not in text or decimal == "," or _commas_are_decimal(rows):
        return "\t" if any("\t" in row.strip() for row in rows) else " "
    readings = [_TWO_READINGS.fullmatch(row.strip()) for row in rows]
    if decimal is None and all(readings) and not (words[0] and "," in bare[0]):
        tails = [reading[1] for reading in readings if reading and reading[1]]
        # Nobody pads whole numbers with zeros, nor decimals to different lengths.
        if any(len(tail) > 1 and tail[0] == "0" for tail in tails):
            return " "
        if len(set(map(len, tails))) == 1 or not any(tail[-1] == "0" for tail in tails):
            number, line = next(line for line in reversed(lines) if "," in line[1])
            raise InputError(f'line {number}: "{line.strip()}" could be one number or two. {SAY_DECIMAL}')
    return ","


def _commas_are_decimal(rows: Sequence[str]) -> bool:
    """Return whether white space separates the numbers, so that the commas are within them."""
    spaced = [row.split() for row in rows]
    return max(map(len, spaced)) > 1 and all(
        _DECIMAL_COMMA.fullmatch(word) or _NUMBER["."].fullmatch(word) for row in spaced for word in row
    )


def split(line: str, between: str) -> list[str]:
    """Return the fields of a line, without their quotes and the space around them."""
    if between == " ":
        return [word.strip('"') for word in line.split()]
    parts = next(csv.reader([line], delimiter=between, skipinitialspace=True))
    fields = [part.strip() for part in parts]
    if between == "\t":  # Some files align their columns with both tabs and spaces.
        return [word for field in fields for word in _words(field)]
    return fields


def _words(field: str) -> list[str]:
    several = " " in field and NUMERAL.fullmatch(field.split()[0]) and not _SPACED.fullmatch(field)
    return field.split() if several else [field]


def decimal_mark(numerals: Iterable[tuple[str, str]], between: str) -> str:
    """Return the mark that these numerals, each given with its place, use for their decimals."""
    shown: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    unmarked = False
    for place, numeral in numerals:
        mark = max(".,", key=numeral.rfind)
        if mark not in numeral:
            unmarked = True
        elif not _GROUPED[mark].fullmatch(numeral):
            shown.setdefault(mark, f'"{numeral}" at {place}')
        elif numeral.count(mark) > 1:
            shown.setdefault("," if mark == "." else ".", f'"{numeral}" at {place}')
        else:
            doubtful.setdefault(mark, f'{place}: "{numeral}"')
    if len(shown) > 1:
        raise InputError(f"{shown['.']} has a decimal point, but {shown[',']} a comma. Use one of them.")
    if shown or not doubtful:
        return next(iter(shown), ".")
    # Semicolons come from the countries that write 1.234 for 1234, and 1,234 for a little over 1.
    if list(doubtful) == ["."] and not (between == ";" and unmarked):
        return "."
    if list(doubtful) == [","] and between == ";":
        return ","
    raise InputError(f"{doubtful.get(',') or doubtful['.']} could have decimals or thousands. {SAY_DECIMAL}")


def number(numeral: str, mark: str) -> float:
    """Return the value of a numeral whose decimals follow `mark`; NaN if it is none."""
    try:
        return float(numeral.translate(_PLAIN[mark]) if _NUMBER[mark].fullmatch(numeral) else "nan")
    except ValueError:
        return float("nan")
