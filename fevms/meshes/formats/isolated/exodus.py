"""Exodus, of whose element blocks, side sets and node sets meshio keeps only node sets with names."""

from pathlib import Path

import meshio
import numpy as np
from meshio.exodus import _exodus

from .sides import FLAT_SIDES, add_sides

_SIDES = FLAT_SIDES | {"tet": "013 123 032 021", "hex": "0154 1265 2376 0473 0321 4567"}


def read_exodus(path: Path) -> meshio.Mesh:
    import netCDF4

    types = _exodus.exodus_to_meshio_type
    types.update(TETRA4="tetra", TET4="tetra", TET="tetra", TET10="tetra10", TRISHELL3="triangle")
    types.update(EDGE2="line", EDGE3="line3", BAR="line", BAR3="line3", TRUSS="line", TRUSS2="line")
    mesh = _exodus.read(path)
    cells = list(mesh.cells)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)

        def sets(prefix: str, variable: str) -> list[tuple[str, tuple[str | None, int]]]:
            """Return the variable of each set that has members, and its key."""
            numbers = file[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in file.variables else []
            rows = file[f"{prefix}_names"][:] if f"{prefix}_names" in file.variables else [[]] * len(numbers)
            names = [b"".join(row).decode(errors="replace").strip() or None for row in rows]
            keys = enumerate(zip(names, numbers, strict=True), 1)
            return [(f"{variable}{i}", key) for i, key in keys if f"{variable}{i}" in file.variables]

        stored = [name for name in file.variables if name.startswith("connect")]
        blocks = [(stored.index(name), key) for name, key in sets("eb", "connect")]
        mesh.cell_sets = {key: {index: np.arange(len(cells[index]))} for index, key in blocks}
        mesh.point_sets = {key: file[name][:] - 1 for name, key in sets("ns", "node_ns")}
        for name, key in sets("ss", "elem_ss"):
            rows, sides = file[name][:] - 1, file[name.replace("elem", "side")][:] - 1
            for index, _ in blocks:
                block, stated = cells[index], file[stored[index]].elem_type.upper()
                # The first two sides of a shell are its faces.
                shell = "SHELL" in stated or (stated[:3] == "TRI" and len(file.dimensions["num_dim"]) == 3)
                for side in np.unique(sides):
                    chosen = rows[(rows >= 0) & (rows < len(block)) & (sides == side)]
                    add_sides(mesh, key, block, chosen, _SIDES, side - 2 * shell)
                rows = rows - len(block)
    return mesh
