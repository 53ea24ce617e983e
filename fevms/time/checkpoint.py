"""The file of a checkpoint: one line of JSON, then a row of doubles for each cell; see docs/formats.md.

Rows follow the cells' numbers in the mesh's input, and hold coefficients in the reference cell's basis, so
a file does not depend on the partition. Each rank writes and reads its own stretch of rows.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from fevms.algebra.arrays import Array, Indices
from fevms.algebra.assembly import to_function
from fevms.algebra.layout import Dofs, Layout, fetch, look_up
from fevms.atomic import atomic_write
from fevms.errors import InputError
from fevms.meshes.entities import cell_names
from fevms.parallel import anywhere, failing_together, on_root
from fevms.scales.elements import parts

FORMAT = 2

_KIND = "fevms checkpoint"
_BATCH_ENTRIES = 2**18
_PLACE = 3  # a row starts with its cell's midpoint, and ends with a checksum


def write(
    path: str | os.PathLike[str], space: fem.FunctionSpace, columns: Array, facts: dict[str, Any]
) -> None:
    """Save columns of owned values. A file at `path` is replaced only once the new one is whole."""
    dofs, path = Dofs.of(space), Path(path)
    comm, names = dofs.layout.comm, cell_names(space.mesh)
    local, middles = dofs.layout.with_ghosts(columns), _nodes(space, dofs).mean(axis=1)
    cells, width = Layout(comm, len(names)), dofs.table.shape[1] * columns.shape[1]
    own = cells.global_indices[:-1]
    # All rows at once would take several times the memory of the columns, and more than the run itself.
    count = 1 + int(np.diff(cells.offsets).max()) * width // _BATCH_ENTRIES
    batches = np.array_split(look_up(comm, names, own, own), count)
    header = {"kind": _KIND, "format": FORMAT, **_sizes(space, dofs), "columns": columns.shape[1], **facts}

    def rows_of(chosen: Indices) -> Array:
        values = _in_reference_basis(space, local[dofs.table[chosen]], back=False, cells=chosen)
        rows = np.hstack([middles[chosen], values.reshape(len(chosen), width)]).astype("<f8", copy=False)
        return np.column_stack([rows.view("<u8"), _checksums(rows)])

    def begin(draft: Path) -> int:
        try:
            return draft.write_bytes(json.dumps(header).encode() + b"\n")
        except TypeError as error:
            raise InputError(f"the extra data of a checkpoint must suit JSON: {error}") from error

    try:
        with atomic_write(path, comm) as draft:
            position = on_root(comm, lambda: begin(draft)) + 8 * cells.start * (_PLACE + width + 1)
            for batch in batches:
                rows = Layout(comm, len(names), batch).ghost_rows(rows_of)
                with failing_together(comm), draft.open("r+b") as file:
                    file.seek(position)
                    position += file.write(rows.ravel().data)
            with failing_together(comm), draft.open("r+b") as file:
                os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: cannot write the checkpoint: {error.strerror}") from error


def read(path: str | os.PathLike[str], space: fem.FunctionSpace) -> tuple[Array, dict[str, Any]]:
    """Return the columns and the facts in a file, if it was saved for this space."""
    dofs = Dofs.of(space)
    comm = dofs.layout.comm
    cells = Layout(comm, len(dofs.table))
    with failing_together(comm):
        try:
            with open(path, "rb") as file:
                header = json.loads(file.readline())
                _require_header(path, header, _sizes(space, dofs))
                width = _PLACE + dofs.table.shape[1] * header["columns"] + 1
                file.seek(8 * cells.start * width, os.SEEK_CUR)
                stored = np.fromfile(file, "<u8", cells.owned * width).reshape(cells.owned, width)
            rows = np.ascontiguousarray(stored[:, :-1]).view("<f8")
            if (_checksums(rows) != stored[:, -1]).any():
                raise ValueError("a checksum fails")
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path}: cannot read the checkpoint: {error.strerror}") from error
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: this file is damaged, or is no checkpoint") from error

    names = cell_names(space.mesh, submesh_by_rank=header["format"] == 1)
    rows, nodes = fetch(comm, rows, names), _nodes(space, dofs)
    reach = 1e-8 * np.ptp(nodes, axis=1).max(axis=1, keepdims=True) + 1e-14 * np.abs(nodes).max(initial=0)
    if anywhere(comm, (np.abs(rows[:, :_PLACE] - nodes.mean(axis=1)) > reach).any()):
        raise InputError(f"{path}: this checkpoint was saved for another mesh")
    local = np.zeros((dofs.layout.local + 1, header["columns"]))
    values = rows[:, _PLACE:].reshape(*dofs.table.shape, header["columns"])
    local[dofs.table] = _in_reference_basis(space, values, back=True)
    return local[: dofs.layout.owned], _from_format_1(header) if header["format"] == 1 else header


def load_state(path: str | os.PathLike[str], u: fem.Function) -> float:
    """Put the latest state of a checkpoint into u, and return its time.

    A new `Evolution` can then start from there, with other equations or steps. For another mesh, load the
    state in the space that it was saved from, and pass it to `Scales.interpolate`.

    Args:
        path: A file that `Evolution.save` wrote.
        u: A Function in that run's fine space, or for a Galerkin run in its coarse space.
    """
    columns, facts = read(path, u.function_space)
    u.x.array[:] = to_function(u.function_space, columns[:, 1]).x.array
    return float(facts["time"])


def _from_format_1(facts: dict[str, Any]) -> dict[str, Any]:
    """Return the facts of format 2 for a file of format 1, whose steps are even and have no estimates."""
    time = facts["start"] + facts["step"] * facts["step width"]
    return {**facts, "time": time, "widths": [facts["step width"]] * (facts["columns"] - 2)}


def _require_header(path: str | os.PathLike[str], header: dict, sizes: dict[str, int]) -> None:
    if header["kind"] != _KIND:
        raise ValueError("another kind of file")
    if header["format"] > FORMAT:
        raise InputError(
            f"{path}: this checkpoint has format {header['format']}, from a newer fevms. Upgrade fevms."
        )
    for name, size in sizes.items():
        if header[name] != size:
            raise InputError(
                f"{path}: this checkpoint is for another space, with {header[name]} {name}, not {size}"
            )


def _sizes(space: fem.FunctionSpace, dofs: Dofs) -> dict[str, int]:
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_global
    return {"cells": cells, "unknowns": dofs.layout.size, "unknowns per cell": dofs.table.shape[1]}


def _nodes(space: fem.FunctionSpace, dofs: Dofs) -> Array:
    geometry = space.mesh.geometry
    return geometry.x[geometry.dofmaps[0][: len(dofs.table)]]


def _in_reference_basis(
    space: fem.FunctionSpace, values: Array, back: bool, cells: Indices | None = None
) -> Array:
    """Undo, or with `back` redo, the orientations that the numbering of the vertices gives some elements."""
    for part in parts(space.ufl_element()):
        if part.is_oriented:
            space.mesh.topology.create_entity_permutations()
            turns = part.orientations(
                space.mesh.topology.get_cell_permutation_info()[
                    slice(len(values)) if cells is None else cells
                ]
            ).swapaxes(1, 2)
            values[:, part.dofs] = (np.linalg.inv(turns) if back else turns) @ values[:, part.dofs]
    return values


def _checksums(rows: Array) -> Indices:
    """Return one more than the sum, modulo 2⁶⁴, of each row's words times the odd numbers."""
    return rows.view("<u8") @ (2 * np.arange(rows.shape[1], dtype=np.uint64) + 1) + np.uint64(1)
