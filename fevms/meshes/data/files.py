"""Reads the values on a grid from text, NumPy or HDF5 files. Large arrays stay on disk until used."""

from pathlib import Path
from typing import Literal, NamedTuple

from mpi4py import MPI

import numpy as np

from fevms.decoding import decode
from fevms.errors import InputError, InputWarning, warn
from fevms.meshes.contents import MAX_BYTES
from fevms.meshes.data.rows import parse_rows
from fevms.parallel import failing_together, on_root

# A smaller array is sent to all ranks, which then need no common file system.
_MAPPED_FROM = 2**23


class _Stored(NamedTuple):
    """Where an array lies in its file."""

    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]
    order: Literal["C", "F"]


def read_grid(
    path: Path | str, comm: MPI.Comm, *, decimal: str | None = None, dataset: str | None = None
) -> np.ndarray:
    """Read the values on a grid from a text, .npy or HDF5 file. Collective.

    Args:
        path: Rows of numbers, the first at the lowest y, or an array with 1 to 4 axes.
        comm: Every rank gets the array. From 8 MiB on it is mapped into memory with its own type of
            number, so that a rank loads only what it uses. Compressed HDF5 data are loaded whole.
        decimal: "." or ",", for a text that can be read both ways.
        dataset: The name of the array in an HDF5 file that has several.

    Returns:
        The array for `grid_function`. That of a text has the shape (rows, columns).

    Raises:
        InputError: The file is missing, ragged or ambiguous, or lacks a value.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark is "." or ",", not {decimal!r}.')
    try:
        values, doubts = on_root(comm, lambda: _load(Path(path), decimal, dataset))
        with failing_together(comm):
            if isinstance(values, _Stored):
                values = np.memmap(path, values.dtype, "r", values.offset, values.shape, values.order)
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be read ({error.strerror or error}). Check its rights."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in doubts:
        warn(InputWarning, f"{path}: {doubt}")
    return values


def checked(values: np.ndarray) -> np.ndarray:
    """Return the array if it can be a grid. The values of a mapped one are not looked at."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds values of the type {values.dtype}. Give real numbers.")
    if not 1 <= values.ndim <= 4 or values.size == 0:
        raise InputError(
            f"it has the shape {values.shape}. Give values along 1 to 3 axes, or vectors of them."
        )
    if not isinstance(values, np.memmap) and not (finite := np.isfinite(values)).all():
        place = np.argwhere(~finite)[0]
        raise InputError(f"the value at index {place.tolist()} is {values[tuple(place)]}. Give a number.")
    return values


def _load(path: Path, decimal: str | None, dataset: str | None) -> tuple[np.ndarray | _Stored, list[str]]:
    if not path.is_file():
        raise InputError("there is no such file. Check its name and folder.")
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("this is a workbook or an archive. Save the one grid in it as CSV or as .npy.")
    if start.startswith(b"\x89HDF"):
        values = checked(_from_hdf5(path, dataset))
    elif dataset is not None:
        raise InputError("only an HDF5 file has datasets. Leave dataset out.")
    elif start.startswith(b"\x93NUMPY"):
        values = checked(_from_numpy(path))
    else:
        _check_size(path.stat().st_size)
        return parse_rows(decode(path.read_bytes()), decimal)
    if isinstance(values, np.memmap) and values.nbytes >= _MAPPED_FROM:
        return _Stored(
            values.dtype, values.offset, values.shape, "C" if values.flags.c_contiguous else "F"
        ), []
    return checked(np.array(values, dtype=np.float64)), []


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES / 2**30:g} GiB. Give a coarser grid, or a .npy file.")


def _from_numpy(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header fails in many ways.
        raise InputError(f"it is no whole array of numbers ({error}). Save it again with np.save.") from None


def _from_hdf5(path: Path, name: str | None) -> np.ndarray:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        names = [each for each in names if isinstance(file[each], h5py.Dataset) and file[each].ndim]
        name = names[0] if name is None and len(names) == 1 else (name or "").lstrip("/")
        if name not in names:
            raise InputError(f"give dataset as the name of one of its arrays: {', '.join(names)}.")
        array = file[name]
        if {"scale_factor", "add_offset"} & set(array.attrs):
            raise InputError(f"{name} is packed with a scale or an offset. Save its true values.")
        # Only an array that lies in one piece has an offset.
        if array.dtype.kind in "iuf" and (offset := array.id.get_offset()) is not None:
            return np.memmap(path, array.dtype, "r", offset, array.shape)
        _check_size(array.nbytes)
        return array[()]
