"""Turns the numbers that a file attaches to its elements into groups."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fevms.meshes.contents import Block, Label, is_whole, rows_by_value

_GMSH_GROUPS = "gmsh:physical"
# An array with more different values is a measurement, or the elements' own numbers.
_MOST_GROUPS = 10_000


def with_tag_groups(blocks: Sequence[Block], names: Mapping[tuple[int, int], str]) -> list[Block]:
    """Return the blocks with a group for each of Gmsh's physical numbers, or else of integer cell data.

    `names` has the names of groups by dimension and number.
    """
    fields = {name for block in blocks for name in block.data}
    fields = {_GMSH_GROUPS} & fields or {name for name in fields if _marks_groups(blocks, name)}
    counts = Counter(dim for dim, _ in {(b.dim, name) for b in blocks for name in fields & b.data.keys()})
    tagged = []
    for block in blocks:
        groups = dict(block.groups)
        for field in sorted(fields & block.data.keys()):
            for number, rows in rows_by_value(block.data[field].astype(np.int64)).items():
                if number or field != _GMSH_GROUPS:
                    # Several fields may use one number for different things.
                    name = f"{field}:{number}" if counts[block.dim] > 1 else names.get((block.dim, number))
                    groups[Label(block.dim, name, number)] = rows
        tagged.append(replace(block, groups=groups))
    return tagged


def _marks_groups(blocks: Sequence[Block], name: str) -> bool:
    arrays = [block.data[name] for block in blocks if name in block.data]
    return all(map(is_whole, arrays)) and len(np.unique(np.concatenate(arrays))) <= _MOST_GROUPS
