"""Fetches the arrays of an XDMF file, from its own text or from HDF5 files."""

import io
import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fevms.errors import InputError
from fevms.meshes.contents import check_size, damaged, parse_numbers
from fevms.meshes.formats.child import run_child

type Arrays = dict[Element, NDArray]


def read_arrays(owners: list[Element], folder: Path) -> tuple[Arrays, list[Path]]:
    """Return the data of each Geometry, Topology or Attribute in `owners`, and the files that held them."""
    arrays, shapes, requests = {}, {}, {}
    for owner in owners:
        item = owner.find("DataItem")
        words = [] if item is None else item.get("Dimensions", "").split()
        if item is None or not words or not all(word.isdecimal() and len(word) < 19 for word in words):
            raise damaged(f"a {owner.tag} has no data with dimensions")
        shapes[owner] = tuple(map(int, words))
        storage, text = item.get("Format", "XML"), (item.text or "").strip()
        if storage == "XML":
            arrays[owner] = parse_numbers(text, f"a {owner.tag}")
        elif storage == "HDF":
            name, _, key = text.rpartition(":")
            requests[owner] = (_locate(name, folder), key, math.prod(shapes[owner]))
        else:
            raise InputError(f"keeps its data in the format {storage!r}. Write it with HDF5 or inline data.")
    if requests:
        arrays.update(zip(requests, _datasets(list(requests.values())), strict=True))
    for owner, shape in shapes.items():
        if arrays[owner].size != math.prod(shape):
            raise damaged(f"a {owner.tag} does not hold as many numbers as it announces")
    files = [Path(file) for file, _, _ in requests.values()]
    return {owner: arrays[owner].reshape(shape) for owner, shape in shapes.items()}, files


def _locate(name: str, folder: Path) -> str:
    # A pair of files that was moved may still name its old folder.
    for file in (folder / name, folder / Path(name).name):
        if file.is_file():
            return str(file)
    raise InputError(f"keeps its data in {name!r}, which is missing. Put that file beside it.")


def _datasets(requests: list[tuple[str, str, int]]) -> list[NDArray]:
    size = 8 * sum(count for _, _, count in requests)
    check_size(size)
    answer, cause = run_child("hdf5", requests, 30 + size / 1e7)
    output = io.BytesIO(answer)
    arrays = []
    for file, key, count in requests:
        try:
            arrays.append(np.load(output))
        except (EOFError, ValueError):
            raise damaged(
                f"{key!r} cannot be read from {Path(file).name} ({cause or f'{count} numbers were expected'})"
            ) from None
    return arrays
