"""Smooth data on a grid, against the functions that they were sampled from."""

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import fem

import fevms
from fevms import InputError, InputWarning
from fevms.meshes import box_domain, grid_function, read_grid
from fevms.meshes.data import files, interpolation
from fevms.parallel import on_root

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.parallel]

WORLD = MPI.COMM_WORLD
LOW, LENGTH, COUNTS = np.array([1e-3, -2e-3, 0]), np.array([2e-3, 5e-3, 1e-3]), (8, 7, 6)
SIMPLICES = ("interval", "triangle", "tetrahedron")


def space(dim, uneven=False, **options):
    axes = [low + np.linspace(0, length, 4) for low, length in zip(LOW[:dim], LENGTH, strict=False)]
    mesh = box_domain(SIMPLICES[dim - 1], axes, WORLD, **options).mesh
    if uneven:
        s = (mesh.geometry.x - LOW) / LENGTH
        mesh.geometry.x[:, :dim] += (0.2 * LENGTH * s * (1 - s) * np.cos(3 * s @ [1, 1.3, 1.7])[:, None])[
            :, :dim
        ]
    return fem.functionspace(mesh, ("P", 3))


def on_grid(formula, dim, endpoint, counts=COUNTS):
    lines = [np.linspace(0, 1, count, endpoint=endpoint) for count in counts[:dim]]
    return formula(*np.meshgrid(*lines[::-1], indexing="ij")[::-1])


def at_nodes(formula, function):
    V = function.function_space
    return formula(*((V.tabulate_dof_coordinates() - LOW) / LENGTH).T[: V.mesh.geometry.dim])


def waves(x, y=0.0, z=0.0):
    """These reach the highest mode of each axis."""
    return 1 + np.cos(8 * np.pi * x) * np.sin(6 * np.pi * y + 1) + np.sin(2 * np.pi * (3 * x - y + 2 * z) + 2)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("uneven", "block"), [(False, 2**24), (True, 2**24), (False, 400), (True, 40)])
def test_fourier_recovers_every_mode(monkeypatch, dim, uneven, block):
    monkeypatch.setattr(interpolation, "_BLOCK", block)
    V = space(dim, uneven)
    with pytest.warns(fevms.ResolutionWarning, match="cannot hold"):  # The nodes are right all the same.
        u = grid_function(on_grid(waves, dim, False), V, interpolation="fourier")
    assert u.function_space is V
    np.testing.assert_allclose(u.x.array, at_nodes(waves, u), atol=2e-8 if uneven and dim == 3 else 1e-11)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("kind", "degree"), [("linear", 1), ("cubic", 3)])
def test_splines_recover_their_polynomials(dim, kind, degree):
    def polynomial(x, y=0.0, z=0.0):
        return ((x - 0.3) * (y + 2) * (1 - 2 * z)) ** degree + y

    u = grid_function(on_grid(polynomial, dim, True), space(dim, uneven=True), interpolation=kind)
    np.testing.assert_allclose(u.x.array, at_nodes(polynomial, u), atol=1e-12)


def test_a_part_of_a_spline_does_not_depend_on_the_rest():
    values, places = np.random.default_rng(0).random(300), np.linspace(0, 1, 50)[:, None]
    whole, part = (interpolation.spline(values, each, 3) for each in (places, places[20:30]))
    np.testing.assert_allclose(part, whole[20:30], atol=1e-13)


@pytest.mark.parametrize(("name", "dataset"), [("u.npy", None), ("u.h5", "/state/u"), ("u.h5", "packed")])
def test_a_vector_from_a_file_in_another_order_on_a_periodic_mesh(folder, monkeypatch, name, dataset):
    def vector(x, y):
        return np.stack([waves(x, y), np.sin(2 * np.pi * y)], axis=-1)

    def write():
        values = on_grid(vector, 2, False).swapaxes(0, 1)
        np.save(folder / "u.npy", np.asfortranarray(values))
        with h5py.File(folder / "u.h5", "w") as file:
            file["state/u"] = values.astype(">f8")
            file.create_dataset("packed", data=values, compression="gzip")

    on_root(WORLD, write)
    monkeypatch.setattr(files, "_MAPPED_FROM", 0)
    values, V = read_grid(folder / name, WORLD, dataset=dataset), space(2, periodic=True)
    assert isinstance(values, np.memmap) == (dataset != "packed")
    with pytest.warns(fevms.ResolutionWarning, match="cannot hold"):
        u = grid_function(values, V, interpolation="fourier", axes="xyc")
    np.testing.assert_allclose(u.x.array.reshape(-1, 2), at_nodes(vector, u), atol=1e-12)
    with pytest.warns(fevms.ResolutionWarning, match="cannot hold"):
        usual = grid_function(values.T, V, interpolation="fourier")
    np.testing.assert_allclose(usual.x.array, u.x.array, atol=1e-12)
    with pytest.raises(InputError, match="components first"):
        grid_function(values, V, interpolation="fourier")
    with pytest.raises(InputError, match="packed, state/u"):
        read_grid(folder / "u.h5", WORLD)


def test_nodes_from_end_to_end_must_agree_across_a_seam():
    V = space(2, periodic=["y"])
    grid_function(on_grid(lambda x, y: x * np.sin(2 * np.pi * y), 2, True), V, interpolation="cubic")
    with pytest.warns(InputWarning, match="along y"):
        grid_function(on_grid(waves, 2, False), V, interpolation="cubic")


def test_a_gap_in_a_mapped_array_is_refused_on_every_rank(folder):
    on_root(WORLD, lambda: np.save(folder / "u.npy", [1, 2, 3, np.nan]))
    with pytest.raises(InputError, match="not finite"):
        grid_function(np.load(folder / "u.npy", mmap_mode="r"), space(1), interpolation="linear")
