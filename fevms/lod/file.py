"""The file of a saved closure: a zip archive of a JSON header and plain arrays; see docs/formats.md.

Cells are named by their index in the mesh's input, so a file does not depend on the partition. Rank 0
writes the parts one at a time, and readers share them out.
"""

import itertools
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fevms.algebra.arrays import Array, Indices, chunks
from fevms.algebra.layout import Layout, fetch, look_up
from fevms.atomic import atomic_write
from fevms.errors import InputError
from fevms.lod.basis import Pieces
from fevms.lod.cells import CondensedCells
from fevms.meshes.entities import cell_names
from fevms.parallel import anywhere, failing_together, on_root

FORMAT = 1

_KIND = "fevms closure"
_PART_ENTRIES = 2**22
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError)
_TYPES = {"names": "<i8", "nodes": "<f8", "signatures": "<f8", "dofs": "<i8", "cells": "<i8", "values": "<f8"}

type _Table = dict[str, np.ndarray]


def write(path: str | os.PathLike[str], layers: int, pieces: Pieces, cells: CondensedCells) -> None:
    """Save a closure's test functions, with what tells its mesh and operator from others."""
    comm, coarse, path = cells.nesting.comm, cells.nesting.transfer.coarse, Path(path)
    own = _cell_table(cells)
    names = np.full(coarse.layout.local + 1, np.iinfo(np.int64).max)
    names[coarse.table] = _dof_names(own["names"], coarse.table.shape[1])
    dofs = fetch(comm, coarse.layout.accumulate(names, np.minimum), pieces.dofs)
    tables = {
        "cells": own,
        "pieces": {"dofs": dofs, "cells": fetch(comm, own["names"], pieces.cells), "values": pieces.values},
    }
    parts = [(group, part) for group, table in tables.items() for part in _split(table)]
    counts = comm.allgather(len(parts))

    written = dict.fromkeys(tables, 0)

    def append(members: dict[str, bytes], mode: str = "a") -> None:
        with zipfile.ZipFile(draft, "w" if mode == "w" else "a") as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    try:
        with atomic_write(path, comm) as draft:
            on_root(comm, lambda: append({}, "w"))
            for rank, index in ((rank, index) for rank, count in enumerate(counts) for index in range(count)):
                received = comm.gather(parts[index] if comm.rank == rank else None)
                with failing_together(comm):
                    if received is not None:
                        group, part = received[rank]
                        folder = f"{group}/{written[group]}"
                        append({f"{folder}/{k}": v.astype(_TYPES[k]).tobytes() for k, v in part.items()})
                        written[group] += 1
            header = {"kind": _KIND, "format": FORMAT, "layers": layers, "parts": written, **_sizes(cells)}
            on_root(comm, lambda: append({"header.json": json.dumps(header).encode()}))
    except OSError as error:
        raise InputError(f"{path}: cannot write the closure: {error.strerror}") from error


def read(path: str | os.PathLike[str], cells: CondensedCells) -> tuple[int, Pieces]:
    """Return the layers and the test functions in a file, if it was saved for these cells."""
    comm, coarse = cells.nesting.comm, cells.nesting.transfer.coarse
    own, sizes = _cell_table(cells), _sizes(cells)
    blank = {"dofs": own["names"][:0], "cells": own["names"][:0], "values": np.zeros((0, sizes["ports"]))}
    with failing_together(comm):
        try:
            with zipfile.ZipFile(path) as archive:
                header = json.loads(archive.read("header.json"))
                _require_header(path, header, sizes)
                layers = int(header["layers"])
                saved, pieces = (
                    _join(archive, group, range(comm.rank, header["parts"][group], comm.size), like)
                    for group, like in (("cells", own), ("pieces", blank))
                )
        except InputError:
            raise
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise InputError(f"{path}: cannot read the closure: {error.strerror}") from error
        except (OSError, *_DAMAGE) as error:
            raise _refusal(path, "is damaged, or is no saved closure") from error

    rows = look_up(comm, saved["names"], Layout(comm, len(saved["names"])).global_indices[:-1], own["names"])
    nodes = own["nodes"]
    reach = 1e-10 * np.ptp(nodes, axis=1).max(axis=1) + 1e-14 * np.abs(nodes).max(initial=0)
    if anywhere(comm, (rows < 0).any()) or anywhere(
        comm, not (np.abs(fetch(comm, saved["nodes"], rows) - nodes) <= reach[:, None, None]).all()
    ):
        raise _refusal(path, "was saved for another mesh")
    change = np.abs(fetch(comm, saved["signatures"], rows) - own["signatures"])
    # Far from the origin, the round-off in the coordinates is a larger share of a cell.
    noise = 1e-10 + 1e-13 * np.abs(nodes).max(axis=(1, 2)) / np.ptp(nodes, axis=1).max(axis=1)
    if anywhere(comm, not (change <= noise[:, None] * _signatures(cells, magnitudes=True)).all()):
        raise _refusal(path, "was saved for another operator, projector or Dirichlet boundary")

    names = _dof_names(own["names"], coarse.table.shape[1]).ravel()
    dofs = look_up(comm, names, coarse.layout.global_indices[coarse.table].ravel(), pieces["dofs"])
    holders = look_up(comm, own["names"], Layout(comm, len(nodes)).global_indices[:-1], pieces["cells"])
    if anywhere(comm, (dofs < 0).any() or (holders < 0).any() or not np.isfinite(pieces["values"]).all()):
        raise _refusal(path, "is damaged")
    return layers, Pieces(dofs, holders, pieces["values"])


def _refusal(path: str | os.PathLike[str], reason: str) -> InputError:
    return InputError(f"{path}: this file {reason}. Build the closure again with fevms.Closure.")


def _require_header(path: str | os.PathLike[str], header: dict, sizes: dict[str, int]) -> None:
    if header["kind"] != _KIND:
        raise _refusal(path, "is no saved closure")
    if header["format"] != FORMAT:
        raise InputError(
            f"{path}: this closure has format {header['format']}, from a newer fevms. Upgrade fevms."
        )
    for name, size in sizes.items():
        if header[name] != size:
            what = f"{header[name]} {name.replace('_', ' ')}, not {size}"
            raise _refusal(path, f"was saved for another mesh, space or boundary, with {what}")


def _sizes(cells: CondensedCells) -> dict[str, int]:
    nesting = cells.nesting
    return {
        "coarse_cells": nesting.comm.allreduce(len(cells.unknowns)),
        "coarse_unknowns": nesting.transfer.coarse.layout.size,
        "fine_unknowns": nesting.dofs.layout.size,
        "ports": cells.unknowns.shape[1],
    }


def _cell_table(cells: CondensedCells) -> _Table:
    domain, owned = cells.nesting.coarse.mesh, len(cells.unknowns)
    return {
        "names": cell_names(domain),
        "nodes": domain.geometry.x[domain.geometry.dofmaps[0][:owned]],
        "signatures": _signatures(cells),
    }


def _dof_names(names: Indices, per_cell: int) -> Indices:
    return names[:, None] * per_cell + np.arange(per_cell)


def _signatures(cells: CondensedCells, magnitudes: bool = False) -> Array:
    """Return five numbers per cell: fixed combinations of its matrix's four blocks and of its free ports.

    They are compared with a tolerance, since a hash would change with the round-off of another machine.
    """
    ports = np.arange(1, cells.unknowns.shape[1] + 1)
    left, right = (np.abs(w) if magnitudes else w for w in (np.cos(ports**2), np.sin(ports**3)))
    result = np.empty((len(cells.unknowns), 5))
    for part in chunks(len(result), len(ports) ** 2):
        blocks = cells.blocks.take(np.arange(part.start, part.stop), len(ports))
        multiplier = cells.is_multiplier[part]
        blocks = np.abs(blocks) if magnitudes else blocks
        for index, (rows, columns) in enumerate(itertools.product((~multiplier, multiplier), repeat=2)):
            result[part, index] = ((left * rows)[:, None] @ blocks @ (right * columns)[..., None])[:, 0, 0]
    if magnitudes:  # with an energy projector, the multipliers' blocks can be round-off alone
        result[:, 1:3] += np.sqrt(result[:, :1] * result[:, 3:4])
    result[:, 4] = (cells.unknowns >= 0) @ left
    return result


def _split(table: _Table) -> Iterator[_Table]:
    count, width = len(next(iter(table.values()))), sum(int(np.prod(v.shape[1:])) for v in table.values())
    return (
        {name: array[part] for name, array in table.items()} for part in chunks(count, width, _PART_ENTRIES)
    )


def _join(archive: zipfile.ZipFile, group: str, parts: range, like: _Table) -> _Table:
    """Return the named arrays of some parts, with the trailing shapes of `like`. Reading checks their CRC."""
    table = {}
    for name, model in like.items():
        data = b"".join(archive.read(f"{group}/{part}/{name}") for part in parts)
        table[name] = np.frombuffer(data, _TYPES[name]).reshape(-1, *model.shape[1:]).astype(model.dtype)
    if len({len(array) for array in table.values()}) > 1:
        raise ValueError("the arrays of a part differ in length")
    return table
