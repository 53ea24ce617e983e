"""Netgen's .vol files. meshio's reader knows no sections of descriptors, and keeps one number per name."""

import re
import sys
from collections import defaultdict
from pathlib import Path

import meshio
import numpy as np
from meshio.netgen import _netgen

from .text import read_text

_NAMES = {"materials": 0, "bcnames": 1}
# These sections change neither the cells nor their groups.
_IGNORED = re.compile(r"geomtype|(face|edge)descriptors|cd[23]names|identification|face_|singular_")


def read_netgen(path: Path) -> meshio.Mesh:
    text = re.sub(r"(?m)^[ \t]*#.*", "", read_text(path))
    body = re.split(r"(?m)^\s*endmesh\b", text)[0]
    # These names stand alone on their lines, as the headings of sections do.
    if found := re.search(r"identificationnames\s+(\d+).*", body):
        body = body[: found.start()] + body[found.end() :].split("\n", int(found[1]) + 1)[-1]
    # In old files this heading is no comment, and each segment has two lines.
    body, two_lines = re.subn(r"(?m)^\s*surf1\s+surf2\s+p1\s+p2\s*$", "", body)
    _, *pieces = re.split(r"(?m)^[ \t]*([a-z]\w+)[ \t]*$", body)
    sections = {
        name: [line.split() for line in lines.splitlines() if line.strip()]
        for name, lines in zip(pieces[::2], pieces[1::2], strict=True)
    }
    if sections.pop("mesh3d", None) is None:
        sys.exit("it does not start with mesh3d")
    dimension = int(sections.pop("dimension", [["3"]])[0][0])
    points = np.empty((0, 3))
    names: dict[tuple[int, int], str | None] = {}
    elements, tags = defaultdict(list), defaultdict(list)
    for section, lines in sections.items():
        if _IGNORED.match(section):
            continue
        if not re.match(r"points|(point|surface|volume)elements|edgesegments|materials|bcnames", section):
            sys.exit(f"fevms does not apply its section {section}")
        rows = lines[1 :: 2 if two_lines and section.startswith("edgesegments") else 1]
        if section in _NAMES:
            names |= {(dimension - _NAMES[section], int(row[0])): " ".join(row[1:]) or None for row in rows}
        elif len(rows) != int(lines[0][0]):
            sys.exit(f"its section {section} is cut short or damaged")
        elif section == "points":
            points = np.array(rows, dtype=float)[:, :dimension]
        else:
            for row in rows:
                dim, tag, nodes = _element(section, row)
                kind = _netgen.netgen_to_meshio_type[dim][len(nodes)]
                elements[kind].append([int(nodes[i]) - 1 for i in _netgen.netgen_to_meshio_pmap[kind]])
                tags[kind].append(tag)
    data = {"netgen:index": list(tags.values())}
    return meshio.Mesh(points, list(elements.items()), cell_data=data, info={"names": names})


def _element(section: str, row: list[str]) -> tuple[int, int, list[str]]:
    """Return the dimension, the number of the material or the boundary, and the nodes of an element."""
    if section == "volumeelements":
        return 3, int(row[0]), row[2 : 2 + int(row[1])]
    if section.startswith("surfaceelements"):
        return 2, int(row[1]), row[5 : 5 + int(row[4])]
    if section == "edgesegmentsgi3":
        return 1, int(row[6]) + 1, row[:2]
    if section.startswith("edgesegments"):
        return 1, int(row[0]), row[2:4]
    return 0, int(row[1]), row[:1]
