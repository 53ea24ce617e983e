"""Finds the cells and facets that the groups and data of a file refer to."""

from collections import defaultdict

import numpy as np

from fevms.algebra.arrays import classify
from fevms.meshes.cells import Cells
from fevms.meshes.contents import Contents, Integers, Label, Reals
from fevms.meshes.parts import FACET_GROUP, REGION, Group, Parts


def match_parts(
    contents: Contents, given: dict[str, Cells], cells: Cells, children: dict[str, Integers]
) -> Parts:
    """Return the regions, facet groups and data of `cells`. `children` maps the `given` cells to them."""
    facets = cells.vertices[:, cells.facets()].reshape(-1, cells.facets().shape[1])
    kinds = {cells.dim: REGION, cells.dim - 1: FACET_GROUP}
    members: dict[Label, list[Integers]] = defaultdict(list)
    strays: dict[Label, int] = defaultdict(int)
    data: dict[str, Reals] = defaultdict(lambda: np.full(len(cells.x), np.nan))
    for shape in sorted({block.node_order.shape for block in contents.blocks}):
        blocks = [b for b in contents.blocks if b.node_order.shape == shape and (b.groups or b.data)]
        if not blocks or blocks[0].dim not in kinds:
            continue
        elements = np.concatenate([block.vertices() for block in blocks])
        if blocks[0].dim < cells.dim:
            found = _matches(elements, facets)
        elif shape in given:
            parents = _matches(elements, given[shape].vertices)[:, :1]
            found = np.where(parents < 0, -1, children[shape][parents[:, 0]])
        else:
            found = np.full((len(elements), 1), -1)
        start = 0
        for block in blocks:
            for label, rows in block.groups.items():
                chosen = found[start + rows]
                members[label].append(chosen[chosen >= 0])
                strays[label] += int((chosen[:, 0] < 0).sum())
            own = found[start : start + len(block.elements)]
            for name, values in block.data.items() if block.dim == cells.dim else ():
                known = (own[:, 0] >= 0) & ~np.isnan(values)
                data[name][own[known]] = values[known, None]
            start += len(block.elements)
    members |= _node_set_facets(contents, facets, [label for label in members if label.dim < cells.dim])

    labels = {label for label in (*members, *contents.declared) if label.dim in kinds}
    groups = []
    for label in sorted(labels, key=lambda label: (label.number is None, label.number, label.name or "")):
        indices = np.unique(np.concatenate([np.empty(0, np.int64), *members[label]]))
        fault = _fault(len(indices), strays[label])
        groups.append(Group(kinds[label.dim], label.name, label.number, indices, fault))
    return Parts(tuple(groups), dict(data))


def _node_set_facets(contents: Contents, facets: Integers, taken: list[Label]) -> dict[Label, list[Integers]]:
    """Return the exterior facets whose corners are all in each node set. Groups keep their names."""
    if not contents.node_sets:
        return {}
    numbers = classify(np.sort(facets, axis=1))[0]
    exterior = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
    found = {}
    for (name, number), nodes in contents.node_sets.items():
        label = Label(
            contents.dim - 1,
            None if name in [other.name for other in taken] else name,
            None if number in [other.number for other in taken] else number,
        )
        inside = exterior[np.isin(facets[exterior], nodes).all(axis=1)]
        if len(inside) and label[1:] != (None, None):
            found[label] = [inside]
    return found


def _matches(elements: Integers, candidates: Integers) -> Integers:
    """Return the first and last candidate with each element's vertices, or -1; shape (elements, 2).

    An interior facet occurs twice, and its two cells may go to different ranks.
    """
    if elements.shape[1] != candidates.shape[1]:
        return np.full((len(elements), 2), -1)
    count = len(candidates)
    numbers, first = classify(np.sort(np.vstack([candidates, elements]), axis=1))
    last = np.full(len(first), -1)
    np.maximum.at(last, numbers[:count], np.arange(count))
    return np.column_stack([np.where(first < count, first, -1), last])[numbers[count:]]


def _fault(members: int, strays: int) -> str | None:
    if strays:
        return (
            f"has {strays} element(s) that are not cells or sides of cells of the mesh. In Gmsh, embed its "
            "curves or surfaces in the domain, and put the whole domain in physical groups."
        )
    if members == 0:
        return (
            "has a name but no elements. Check what it selects in Gmsh, and save in format 4.1: "
            "in format 2.2, Mesh.SaveAll drops the groups."
        )
    return None
