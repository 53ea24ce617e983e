"""Finds the grid of numbers in a text, between the titles, labels and comments that people add."""

import contextlib
import csv
import re
from typing import NamedTuple

import numpy as np

from fevms.errors import InputError
from fevms.meshes.contents import Reals
from fevms.meshes.data import notation

_TYPOGRAPHY = str.maketrans("−–\xa0\u2007\u2009\u202f\u3000“”", '--     ""', "\ufeff\u200b")
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
# A spreadsheet's #N/A or #DIV/0! starts no comment.
_COMMENT = re.compile(r'"?#(?!N/[AD]\b|NV\b|[A-Z/0]+[!?]).*|^\s*(?:%|//|!|```|sep=).*')
_MISSING = re.compile(r"|[+-]?(?:nan|inf|infinity)|n/?a|null|none|missing|[-?.*]+|#.*", re.IGNORECASE)
_EMPTY = ' \t,;|"'


class _Row(NamedTuple):
    line: int
    fields: list[str]
    first_column: int = 1

    def place(self, index: int) -> str:
        return f"line {self.line}, column {index + self.first_column}"

    def rest(self) -> "_Row":
        return _Row(self.line, self.fields[1:], self.first_column + 1)


def parse_rows(text: str, decimal: str | None) -> tuple[Reals, list[str]]:
    """Return the numbers, shape (rows, columns), and warnings about what may have been misread."""
    numbered = list(enumerate(text.translate(_TYPOGRAPHY | _FULL_WIDTH).split("\n"), 1))
    uncommented = [(n, _COMMENT.sub("", line)) for n, line in numbered]
    lines = [(n, line) for n, line in uncommented if line.strip(_EMPTY)]
    if not any(re.search("[0-9]", line) for _, line in lines):
        raise InputError("it holds no numbers. Give rows of numbers, the first at the lowest y.")
    between = notation.separator(lines, decimal)
    try:
        rows = _without_labels([_Row(n, notation.split(line, between)) for n, line in lines])
    except csv.Error as error:
        raise InputError(
            f"it cannot be split into numbers ({error}). Use one separator throughout."
        ) from None
    values = _values(_rectangular(rows), between, decimal)
    doubts = _numbered_columns(rows, values)
    # A blank line is layout, and a word is a heading, unless a faulty value would look the same.
    single = values.shape[1] == 1
    above = [(n, line) for n, line in lines if n < rows[0].line][-1:] if single else []
    doubts += [
        f"line {n} was skipped as a heading. Start it with # if it is one."
        for n, line in above
        if re.search(r"\d", line)
    ]
    for n, line in numbered[above[0][0] if above else rows[0].line : rows[-1].line]:
        if not line.strip(_EMPTY) and (single or line.strip()):
            return values, [
                *doubts,
                f"line {n} is empty and was skipped. Fill it if it is a row of the grid.",
            ]
    return values, doubts


def _is_word(field: str) -> bool:
    return not (notation.NUMERAL.match(field) or _MISSING.fullmatch(field))


def _width(row: _Row) -> int:
    return max((i for i, field in enumerate(row.fields, 1) if field), default=0)


def _counts(fields: list[str]) -> bool:
    return any(fields == [str(i + start) for i in range(len(fields))] for start in (0, 1))


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop titles, a row that names the columns, and a column that names or numbers the rows."""
    width, start = _width(rows[-1]), 0
    while start < len(rows) - 1 and _is_heading(rows[start], width):
        _refuse_other_layouts(rows[start])
        start += 1
    heading, rows = rows[start - 1] if start else None, rows[start:]
    if heading and width < _width(heading) <= len(rows[0].fields) and _width(rows[0]) == width:
        raise InputError(f"{rows[0].place(width)}: a value is missing. Give a number.")
    top = rows[0].fields
    if len(rows) > 1 and not top[0] and _counts(top[1:]) and _counts([row.fields[0] for row in rows[1:]]):
        heading, rows = rows[0], rows[1:]
    first = [row.fields[0] for row in rows]
    corner = heading.fields[0].casefold() if heading else None
    if width > 1 and (
        (len(rows) > 1 and all(map(_is_word, first)))
        or (corner in ("", "index", "row", "id") and _counts(first))
    ):
        rows = [row.rest() for row in rows]
    while all(row.fields and not row.fields[0] for row in rows):
        rows = [row.rest() for row in rows]
    return rows


def _is_heading(row: _Row, width: int) -> bool:
    fields = [field for field in row.fields if field]
    if not any(map(_is_word, fields)):
        return False
    numbers = any(notation.NUMERAL.fullmatch(field) for field in fields)
    return not numbers or (_is_word(fields[0]) and _width(row) != width)


def _refuse_other_layouts(heading: _Row) -> None:
    names = [field.casefold() for field in heading.fields if field]
    if names[0].startswith("ncols"):
        raise InputError(
            f"line {heading.line}: this is a raster, whose first row is at the highest y. "
            "Remove its header, and reverse its rows."
        )
    if (
        len(names) > 1
        and re.fullmatch(r"[xyz](?: *[(\[].*)?", names[0])
        and len(set(names)) == len(names) <= 4
    ):
        raise InputError(
            f"line {heading.line}: the heading {names[0]} shows a table with coordinates. "
            "Give only the values, one row for each y, or put a # before a line that is just a title."
        )


def _rectangular(rows: list[_Row]) -> list[_Row]:
    widths = [_width(row) for row in rows]
    width = max(dict.fromkeys(widths), key=widths.count)
    usual = rows[widths.index(width)]
    for row, count in zip(rows, widths, strict=True):
        if count > width and len(usual.fields) >= count:
            raise InputError(f"{usual.place(width)}: a value is missing. Give a number.")
        if count > width or len(row.fields) < width:
            values = "1 value" if count == 1 else f"{count} values"
            raise InputError(
                f"line {row.line} has {values}, but line {usual.line} has {width}. "
                "Give every row the same number, and put a # before a line that is not a row."
            )
    return [row._replace(fields=row.fields[:width]) for row in rows]


def _numbers(rows: list[_Row], between: str, decimal: str | None) -> Reals:
    """Return the rows as numbers, with NaN where a field is no number."""
    if decimal != "," and between != ";":
        with contextlib.suppress(ValueError):  # Most files are plain, and NumPy is far faster.
            return np.array([row.fields for row in rows], dtype=np.float64)
    fields = ((row.place(i), field) for row in rows for i, field in enumerate(row.fields))
    mark = decimal or notation.decimal_mark((f for f in fields if notation.NUMERAL.fullmatch(f[1])), between)
    return np.array([[notation.number(field, mark) for field in row.fields] for row in rows])


def _values(rows: list[_Row], between: str, decimal: str | None) -> Reals:
    values = _numbers(rows, between, decimal)
    for r, i in np.argwhere(~np.isfinite(values))[:1]:
        field = rows[r].fields[i][:40]
        if _MISSING.fullmatch(field):
            shown = f' ("{field}")' if field else ""
            raise InputError(f"{rows[r].place(i)}: a value is missing{shown}. Give a number.")
        raise InputError(
            f'{rows[r].place(i)}: "{field}" is not a finite number. Correct it, or put a # before a line '
            "that is not a row."
        )
    return values


def _numbered_columns(rows: list[_Row], values: Reals) -> list[str]:
    """Return a warning, or raise, if the first row may be the heading 0, 1, 2 that pandas writes."""
    top = rows[0].fields[: values.shape[1]]
    if len(rows) == 1 or not _counts(top) or len(top) < (2 if top[0] == "0" else 5):
        return []
    doubt = f"line {rows[0].line} may number the columns. If so, put a # before it; if not, write {top[0]}e0."
    if top[0] == "0" and (values % 1).any():
        raise InputError(doubt)
    return [doubt]
