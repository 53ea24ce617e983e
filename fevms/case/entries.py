"""Typed access to the values of a TOML document, with errors that name the key."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fevms.case import limits
from fevms.case.expressions.expression import Expression
from fevms.case.expressions.names import Scope
from fevms.case.expressions.tokens import NUMBER
from fevms.case.spelling import shorten, suggest
from fevms.errors import InputError

_PLAIN_NUMBER = re.compile(rf"\s*+[+-]?{NUMBER}\s*+")
# What to write in place of keys that other programs have, by the table without its index and the key.
_INSTEAD = {
    ("time", "dt"): "Give steps = end/dt as a number, or leave it out to have the steps chosen.",
    ("time", "start"): "A run starts at t = 0. To go on from other results, name them under [start].",
    ("flow", "density"): "The density is 1, so divide the viscosity, forces and tractions by yours.",
    ("boundary", "pressure"): "For a pressure p on a flow, give traction = -p n, with n the outward normal.",
}


def canonical(name: str) -> str:
    """Return a key or a word without regard to its letter case and to how its parts are joined."""
    return re.sub(r"[\s_–−-]+", "_", name.strip().casefold())


@dataclass
class Context:
    """What the values of one file share: its folder, the keys of each table, and the names in formulas."""

    folder: Path
    keys: Mapping[str, Collection[str]]
    scope: Scope = field(default_factory=Scope)
    characters: int = 0
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Entry:
    """A value as TOML gave it, and the key that leads to it."""

    key: str
    value: Any
    context: Context

    def error(self, message: str) -> InputError:
        return InputError(message, key=self.key)

    def mismatch(self, wanted: str) -> InputError:
        """Return the error for a value of the wrong type or size."""
        return self.error(f"{_describe(self.value)} does not fit here. Give {wanted}.")

    def child(self, name: str, value: Any) -> Entry:
        return Entry(f"{self.key}.{shorten(name)}".removeprefix("."), value, self.context)

    def items(self) -> list[Entry]:
        """Return the entries of a list, counted from 1. Any other value is a list of one."""
        if not isinstance(self.value, list):
            return [self]
        return [Entry(f"{self.key}[{i}]", item, self.context) for i, item in enumerate(self.value, 1)]

    def pairs(self) -> list[tuple[str, Entry]]:
        """Return the entries of a table, with their names as typed."""
        if not isinstance(self.value, dict):
            if isinstance(self.value, list) and self.key in self.context.keys:
                raise self.mismatch(f"one table, headed [{self.key}] with single brackets")
            raise self.mismatch("a table of key = value")
        return [(name, self.child(name, value)) for name, value in self.value.items()]

    def table(
        self, known: Collection[str] = (), prefixes: tuple[str, ...] = (), offered: Collection[str] = ()
    ) -> dict[str, Entry]:
        """Return the entries of a table by their canonical names, which are `known` or start with a prefix.

        Args:
            known: By default, the keys that the context lists for this table.
            offered: The names to suggest for an unknown one, if not all that are known.
        """
        known, entries = known or self.context.keys[self.key], dict[str, Entry]()
        for typed, entry in self.pairs():
            name = canonical(typed)
            if name not in known and not name.startswith(prefixes):
                homes = " or ".join(f"[{table}]" for table, keys in self.context.keys.items() if name in keys)
                remedy = f"Move it under {homes}." if homes else suggest(name, offered or known)
                remedy = _INSTEAD.get((self.key.partition("[")[0], name), remedy)
                raise entry.error(f"unknown {'table' if isinstance(entry.value, dict) else 'key'}. {remedy}")
            if name in entries:
                raise entry.error(f"this is {entries[name].key} again, spelt differently. Keep one of them.")
            entries[name] = self.child(name, entry.value)
        return entries

    def tables(self, limit: int) -> list[Entry]:
        """Return the tables of a repeated heading such as [[boundary]]. One may have single brackets."""
        if not isinstance(self.value, list | dict):
            raise self.mismatch(f"tables that each start with [[{self.key}]]")
        values = [self.value] if self.value and isinstance(self.value, dict) else list(self.value)
        if len(values) > limit:
            raise self.error(f"there are more than {limit:,}. Give fewer.")
        return Entry(self.key, values, self.context).items()

    def require(self, table: Collection[str], **examples: object) -> None:
        """Refuse this table if it lacks one of the keys that `examples` has values for."""
        for name, example in examples.items():
            if name not in table:
                raise self.child(name, None).error(f"missing. Give it, as in {name} = {example}.")

    def flag(self) -> bool:
        word = canonical(str(self.value)) if isinstance(self.value, bool | str) else ""
        if word not in ("true", "false"):
            raise self.mismatch("true or false")
        return word == "true"

    def point(self) -> tuple[float, ...]:
        if isinstance(self.value, list) and not 1 <= len(self.value) <= 3:
            raise self.mismatch("one coordinate for each axis of the mesh")
        return tuple(item.number() for item in self.items())

    def text(self, wanted: str) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.mismatch(wanted)
        return self.value.strip()

    def choice(self, options: Collection[str]) -> str:
        word = self.text(f"one of {', '.join(options)}, in quotes")
        for option in options:
            if canonical(option) == canonical(word):
                return option
        raise self.error(f"unknown value '{shorten(word)}'. {suggest(word, options)}")

    def expression(self, wanted: str = "a number or an expression in quotes") -> Expression:
        if not isinstance(self.value, str) or _PLAIN_NUMBER.fullmatch(self.value):
            return Expression.number(self._literal(wanted))
        self.context.characters += len(self.value)
        if self.context.characters > limits.EXPRESSION_CHARACTERS:
            raise self.error(too_much_text())
        try:
            return Expression.parse(self.value, self.context.scope)
        except InputError as error:
            raise self.error(str(error)) from None

    def number(self, wanted: str = "a number") -> float:
        """Return a number, which may be an expression without coordinates such as "2*pi"."""
        value = self.expression(wanted).constant if isinstance(self.value, str) else self._literal(wanted)
        if value is None:
            raise self.mismatch(f"{wanted}, without x, y, z, t, fields or data")
        return value

    def positive(self, below: float = math.inf) -> float:
        wanted = "a number above 0" + (f" and below {below:g}" if math.isfinite(below) else "")
        if not 0 < (value := self.number(wanted)) < below:
            raise self.mismatch(wanted)
        return value

    def integer(self, lowest: int, highest: int) -> int:
        wanted = f"a whole number from {lowest} to {highest:,}"
        value = self.number(wanted)
        if not (value.is_integer() and lowest <= value <= highest):
            raise self.mismatch(wanted)
        return int(value)

    def path(self, example: str) -> Path:
        """Return a path that is relative to the case file's folder."""
        name = self.text(f'a path in quotes, such as "{example}"').replace("\\", "/")
        return self.context.folder / os.path.expanduser(name.replace("\0", ""))

    def file(self, example: str) -> Path:
        """Return the path of a file that exists."""
        path = self.path(example)
        if os.path.isdir(path):
            raise self.error(f"{path} is a directory. Name the file in it.")
        if not os.path.exists(path):
            try:
                others = sorted(n for n in os.listdir(path.parent) if not n.endswith(".toml") and n[0] != ".")
            except OSError:
                others = []
            remedy = suggest(path.name, others) if others else "Give its path relative to the case file."
            raise self.error(f"there is no file {shorten(str(path), 300)}. {remedy}")
        return path

    def part_names(self) -> tuple[str, ...]:
        """Return the names of parts of the boundary as typed, each once."""
        wanted = "a name in quotes or a number, or a list of them"
        if not 1 <= len(self.items()) <= limits.BOUNDARIES:
            raise self.mismatch(f"{wanted} with 1 to {limits.BOUNDARIES:,} entries")
        names = (
            str(item.integer(-(2**31), 2**31 - 1))
            if isinstance(item.value, int | float)
            else item.text(wanted)
            for item in self.items()
        )
        return tuple(dict.fromkeys(names))

    def _literal(self, wanted: str) -> float:
        if isinstance(self.value, bool) or not isinstance(self.value, int | float | str):
            raise self.mismatch(wanted)
        try:
            value = float(self.value.strip() if isinstance(self.value, str) else self.value)
        except OverflowError:
            value = math.inf
        if not math.isfinite(value):
            raise self.error(f"{_describe(self.value)} is not a finite number. Give {wanted}.")
        return value


def too_much_text() -> str:
    return (
        f"the expressions of the file have more than {limits.EXPRESSION_CHARACTERS:,} characters in all. "
        "Shorten them; [constants] can hold parts that repeat."
    )


def _describe(value: Any) -> str:
    if isinstance(value, list):
        return f"a list of {len(value)}" if value else "an empty list"
    if isinstance(value, dict):
        return "a table" if value else "an empty table"
    if isinstance(value, str):
        return f'"{shorten(value)}"'
    if isinstance(value, int) and abs(value) > 10**30:
        return "an integer of more than 30 digits"
    return str(value).lower()
