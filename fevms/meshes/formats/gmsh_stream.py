"""Steps through the sections of a Gmsh file and hands out their numbers, from text or binary alike."""

import re

import numpy as np
from numpy.typing import NDArray

from fevms.errors import InputError
from fevms.meshes.contents import Integers, Reals, as_integers, damaged, parse_numbers

_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_BLANK = re.compile(rb"\s*")


def decode_name(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


class Stream:
    """A Gmsh file, read from front to back. No count is trusted beyond the data that follow it."""

    def __init__(self, data: bytes) -> None:
        self.section = ""
        self.version = 0
        self.binary = False
        self.byte_order = "<"
        self._data = data
        self._position = 3 if data.startswith(b"\xef\xbb\xbf") else 0
        self._types: dict[str, np.dtype] = {}
        # In a text file: the numbers that are left in this section, parsed on first use.
        self._numbers: Reals | None = None

    def open_section(self) -> bool:
        """Enter the next section, unless the file ends here."""
        if _BLANK.fullmatch(self._data, self._position):
            return False
        opening = _OPENING.match(self._data, self._position)
        if opening is None:
            raise damaged(f"no section starts at byte {self._position}")
        self.section = "$" + opening[1][:40].decode()
        self._position = opening.end()
        return True

    def close_section(self) -> None:
        if self.text().strip() or (self._numbers is not None and len(self._numbers)):
            raise damaged(f"{self.section} holds more than it announces")
        self._position += len(self._closing())
        self._numbers = None

    def read_format(self) -> None:
        words = self._line().split()
        if len(words) != 3 or words[1] not in (b"0", b"1") or words[2] not in (b"4", b"8"):
            raise damaged("$MeshFormat cannot be read")
        if not re.fullmatch(rb"2(\.[0-2]?0*)?|4\.10*", words[0]):
            raise InputError(
                f"is in version {words[0][:8].decode('latin-1')!r} of Gmsh's format. "
                "Save it in version 4.1 or 2.2, for instance with gmsh -format msh41."
            )
        self.version, self.binary = int(words[0][:1]), words[1] == b"1"
        if self.binary:
            one = self._data[self._position : self._position + 4]
            if one not in (b"\1\0\0\0", b"\0\0\0\1"):
                raise damaged("the binary data do not start as they should")
            self._position += 4
            self.byte_order = order = "<" if one[0] else ">"
            codes = {"int": "i4", "size": f"u{int(words[2])}", "real": "f8"}
            self._types = {kind: np.dtype(order + code) for kind, code in codes.items()}

    def text(self) -> bytes:
        """Return the rest of the section."""
        end = self._data.find(self._closing(), self._position)
        if end < 0:
            raise damaged(f"{self.section} has no end")
        start, self._position = self._position, end
        return self._data[start:end]

    def count_line(self) -> int:
        """Read a count that is written as a line of text even in a binary file."""
        line = self._line().strip()
        if not line.isdigit() or len(line) > 18:
            raise damaged(f"{self.section} does not start with a count")
        return int(line)

    def size(self) -> int:
        return int(self.integers(1, "size")[0])

    def integers(self, count: int, kind: str = "int") -> Integers:
        return as_integers(self._take(kind, count), self.section)

    def reals(self, count: int) -> Reals:
        return self._take("real", count).astype(np.float64)

    def tagged_points(self, count: int) -> tuple[Integers, Reals]:
        """Read records of an integer and three coordinates."""
        if not self.binary:
            rows = self.reals(4 * count).reshape(-1, 4)
            return as_integers(rows[:, 0], self.section), rows[:, 1:]
        records = self._binary(np.dtype([("tag", self._types["int"]), ("x", self._types["real"], 3)]), count)
        return records["tag"].astype(np.int64), records["x"].astype(np.float64)

    def parametric_points(self, count: int) -> tuple[Integers, Reals]:
        """Read `tagged_points` that are each followed by an entity and parameters on a curve or surface."""
        tags, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
        for _ in range(count):
            tag, point = self.tagged_points(1)
            self.reals(int(self.integers(2)[0]) % 3)
            tags.append(tag)
            points.append(point)
        return np.concatenate(tags), np.concatenate(points)

    def peek(self) -> NDArray:
        """Return the numbers ahead without consuming them; in a binary file, all the rest as integers."""
        if self.binary:
            count = (len(self._data) - self._position) // 4
            return np.frombuffer(self._data, self._types["int"], count, self._position)
        if self._numbers is None:
            self._numbers = parse_numbers(self.text(), self.section)
        return self._numbers

    def _take(self, kind: str, count: int) -> NDArray:
        if self.binary:
            return self._binary(self._types[kind], count)
        numbers = self.peek()
        self._require(count, len(numbers))
        self._numbers = numbers[count:]
        return numbers[:count]

    def _binary(self, dtype: np.dtype, count: int) -> NDArray:
        self._require(count, (len(self._data) - self._position) // dtype.itemsize)
        values = np.frombuffer(self._data, dtype, count, self._position)
        self._position += values.nbytes
        return values

    def _require(self, count: int, available: int) -> None:
        if not 0 <= count <= available:
            raise damaged(f"{self.section} holds less than it announces")

    def _line(self) -> bytes:
        end = self._data.find(b"\n", self._position)
        if end < 0:
            raise damaged(f"{self.section} has no end")
        start, self._position = self._position, end + 1
        return self._data[start:end]

    def _closing(self) -> bytes:
        return b"$End" + self.section[1:].encode()
