"""Abaqus, section by section: meshio's own loop forgets earlier nodes and gives sets to wrong blocks."""

import io
import re
import sys
from collections import defaultdict
from pathlib import Path

import meshio
import numpy as np
from meshio.abaqus import _abaqus

from .sides import FLAT_SIDES, FLAT_TYPES, add_sides
from .text import fortran_float, read_text, with_includes

_SOLID_TYPES = {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 6: "wedge", 15: "wedge15"}
_SIDES = FLAT_SIDES | {"tet": "012 031 132 230", "hex": "0123 4765 0451 1562 2673 3740"}
_NO_PARTS = (
    "its parts are moved, repeated or unused, or share node or element numbers; "
    "have Abaqus write it without parts and assemblies"
)
# These keywords make or move nodes or elements.
_NOT_APPLIED = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION", "IMPORT", "ADJUST"}
_NOT_APPLIED |= {"SYMMETRIC MODEL GENERATION", "PARAMETER SHAPE VARIATION"}

# A set is known by its scope and its name, both in lower case. The scope of the assembly is "".
type _Key = tuple[str, str]


def read_abaqus(path: Path) -> meshio.Mesh:
    text = with_includes(path, r"^[ \t]*\*include *, *input *=(.*)")
    text = re.sub(r"(?m)^[ \t]*(?:\*\*.*)?\n|^[ \t]+", "", text)
    # The options of a keyword go on after a comma at the end of its line.
    text = re.sub(r"(?i),[ \t]*\n(?=[a-z][\w ]*=|generate\b)", ",", text)
    deck = _Deck()
    for section in re.split(r"(?m)^\*", text)[1:]:
        header, _, body = section.partition("\n")
        keyword, *words = header.split(",")
        keyword = " ".join(keyword.upper().split())
        options = {k.strip().upper(): v.strip(' \t"') for k, _, v in (word.partition("=") for word in words)}
        if keyword in ("NODE", "ELEMENT") and "INPUT" in options:
            body = re.sub(r"(?m)^\*\*.*", "", read_text(path.parent / options["INPUT"]))
        deck.read(keyword, options, body)
    return deck.mesh()


class _Deck:
    """The nodes, elements and sets that the sections have defined so far."""

    def __init__(self) -> None:
        self.points: list[list[float]] = []
        self.nodes: dict[int, int] = {}
        self.blocks: list[tuple[meshio.CellBlock, list[int]]] = []
        self.sets: dict[str, dict[_Key, list[int]]] = {"NSET": defaultdict(list), "ELSET": defaultdict(list)}
        self.faces: dict[_Key, list[tuple[list[int], int]]] = defaultdict(list)
        self.surfaces: list[tuple[str, dict[str, str], list[list[str]]]] = []
        self.spellings: dict[_Key, str] = {}
        self.scope = ""
        # A part has one instance, and so the two share a scope.
        self.instances: dict[str, list[str]] = {}
        self.scopes: dict[str, str] = {}
        self.meshed: set[str] = set()

    def read(self, keyword: str, options: dict[str, str], body: str) -> None:
        rows = [[word.strip() for word in line.split(",")] for line in body.splitlines() if line.strip()]
        if keyword in _NOT_APPLIED:
            sys.exit(f"fevms does not apply *{keyword}; have every node and element listed in its place")
        if (keyword == "SYSTEM" and rows) or (keyword == "NODE" and options.get("SYSTEM", "R") not in "Rr"):
            sys.exit("fevms does not apply a local coordinate SYSTEM; give the nodes in global coordinates")
        if keyword in ("PART", "INSTANCE", "END PART", "END INSTANCE"):
            self._enter(keyword, options, rows)
        elif keyword == "NODE":
            self._extend("NSET", options.get("NSET"), self._nodes(rows))
        elif keyword == "ELEMENT":
            stated = {"TYPE": _known_type(options["TYPE"])}
            shape, cells, numbers, _, _ = _abaqus._read_cells(io.StringIO(body), stated, self.nodes)
            self.blocks.append((meshio.CellBlock(shape, cells), list(numbers)))
            self.meshed.add(self.scope)
            self._extend("ELSET", options.get("ELSET"), list(numbers))
        elif keyword in self.sets:
            self._extend(keyword, options[keyword], self._set(keyword, options, rows))
        elif keyword == "SURFACE":
            self.surfaces.append((self.scope, options, rows))

    def mesh(self) -> meshio.Mesh:
        # A surface may come before the sets that it uses.
        for scope, options, lines in self.surfaces:
            self.scope = scope
            self._surface(options, lines)
        numbers = [number for _, own in self.blocks for number in own]
        unused = self.scopes and any(not self.instances[scope] for scope in self.meshed - {""})
        if unused or len(set(numbers)) < len(numbers):
            sys.exit(_NO_PARTS)
        mesh = meshio.Mesh(np.array(self.points), [block for block, _ in self.blocks])
        for key, members in self.sets["NSET"].items():
            indices = [self.nodes[number] for number in members if number in self.nodes]
            mesh.point_sets[self._name(key), None] = np.array(indices, int)
        for key, members in self.sets["ELSET"].items():
            rows = (np.flatnonzero(np.isin(own, members)) for _, own in self.blocks)
            mesh.cell_sets[self._name(key), None] = dict(enumerate(rows))
        for key, faces in self.faces.items():
            for members, side in faces:
                for block, own in self.blocks:
                    add_sides(mesh, (self._name(key), None), block, np.isin(own, members), _SIDES, side)
        return mesh

    def _enter(self, keyword: str, options: dict[str, str], rows: list[list[str]]) -> None:
        self.scope = options.get("NAME" if keyword == "PART" else "PART", "").casefold()
        instances = self.instances.setdefault(self.scope, [])
        if keyword == "INSTANCE":
            if instances or any(fortran_float(word) for row in rows for word in row):
                sys.exit(_NO_PARTS)
            instances.append(options["NAME"])
            self.scopes[options["NAME"].casefold()] = self.scope

    def _nodes(self, rows: list[list[str]]) -> list[int]:
        numbers = [int(row[0]) for row in rows]
        if self.nodes.keys() & numbers:
            sys.exit(_NO_PARTS)
        self.nodes.update({number: index for index, number in enumerate(numbers, len(self.points))})
        self.points += [[fortran_float(word) for word in [*row, "", "", ""][1:4]] for row in rows]
        return numbers

    def _set(self, kind: str, options: dict[str, str], rows: list[list[str]]) -> list[int]:
        if "GENERATE" in options:
            runs = ([*map(int, filter(None, row)), 1] for row in rows)
            return [number for run in runs for number in range(run[0], run[1] + 1, run[2])]
        if kind == "NSET" and "ELSET" in options:
            elements, numbers = self._members("ELSET", options["ELSET"], options), np.array(list(self.nodes))
            used = (block.data[np.isin(own, elements)].ravel() for block, own in self.blocks)
            return numbers[np.concatenate(list(used))].tolist()
        return [n for row in rows for word in filter(None, row) for n in self._members(kind, word, options)]

    def _surface(self, options: dict[str, str], rows: list[list[str]]) -> None:
        """Read a surface of nodes or of numbered sides. Any other kind is left out whole."""
        if options.get("TYPE", "").upper() == "NODE":
            for row in rows:
                self._extend("NSET", options["NAME"], self._members("NSET", row[0], options))
        elif all(len(row) > 1 and re.fullmatch(r"[SE]\d", row[1].upper()) for row in rows):
            for elements, side, *_ in rows:
                members = self._members("ELSET", elements, options)
                self.faces[self._key(options["NAME"])].append((members, int(side[1]) - 1))

    def _members(self, kind: str, word: str, options: dict[str, str]) -> list[int]:
        """Return the numbers that a number, a set's name or INSTANCE.NAME stands for."""
        name = word.replace('"', "").casefold()
        instance, _, rest = name.partition(".")
        if instance in self.scopes and rest:
            scope, name = self.scopes[instance], rest
        else:
            scope = self.scopes.get(options.get("INSTANCE", "").casefold(), self.scope)
        if name.isdigit():
            return [int(name)]
        if (scope, name) not in self.sets[kind]:
            sys.exit(f"it uses the set {word} before defining it")
        return list(self.sets[kind][scope, name])

    def _extend(self, kind: str, name: str | None, members: list[int]) -> None:
        if name:
            self.sets[kind][self._key(name)].extend(members)

    def _key(self, name: str) -> _Key:
        key = self.scope, name.casefold()
        self.spellings.setdefault(key, name)
        return key

    def _name(self, key: _Key) -> str:
        """Return a set's own name or, as Abaqus has it, INSTANCE.NAME if another scope uses that name."""
        scope, name = key
        if scope and any((other, name) in self.spellings for other in {"", *self.instances} - {scope}):
            return f"{(self.instances[scope] or [scope])[0]}.{self.spellings[key]}"
        return self.spellings[key]


def _known_type(stated: str) -> str:
    """Return a type that meshio knows. An Abaqus type's name gives its nodes, whatever its physics."""
    stated = stated.upper()
    if found := re.match(r"(?:CP[ES]|D?CAX|[DA]C2D|M3D|DS|(\w?C3D))(\d+)", stated):
        _abaqus.abaqus_to_meshio_type[stated] = (_SOLID_TYPES if found[1] else FLAT_TYPES)[int(found[2])]
    elif found := re.match(r"DC1D([23])", stated):
        return f"T2D{found[1]}"
    return stated
