"""Spectra against closed forms, and against Fourier integrals summed point by point."""

import itertools

import basix
import numpy as np
import pytest
from boxes import box, field
from dolfinx import fem
from support import CELLS, WORLD, in_parallel

import fevms
from fevms.scales.samples import Samples
from fevms.turbulence import spectrum


def summed_directly(u, lengths, highest):
    mesh = u.function_space.mesh
    points, weights = basix.make_quadrature(mesh.basix_cell(), 19)
    modes = np.array([*itertools.product(range(-highest, highest + 1), repeat=len(lengths))]) / lengths
    shells = np.floor(np.linalg.norm(modes, axis=1) * max(lengths) + 0.5 + 1e-9).astype(int)
    modes, shells = modes[shells <= highest], shells[shells <= highest]
    coefficients, energy = np.zeros((len(modes), u.function_space.dofmap.bs), complex), 0.0
    for samples in Samples.of_cells(mesh, points):
        shares, values = weights * abs(np.linalg.det(samples.jacobians)) / np.prod(lengths), samples.values(u)
        waves = np.exp(-2j * np.pi * np.tensordot(modes, samples.x, 1))
        coefficients += np.tensordot(waves, values * shares[..., None])
        energy += np.sum(shares[..., None] * values**2) / 2
    return np.bincount(shells, (abs(WORLD.allreduce(coefficients)) ** 2).sum(axis=1) / 2), WORLD.allreduce(
        energy
    )


@pytest.mark.parametrize("warp", [0.0, 0.05])
@pytest.mark.parametrize("cell", in_parallel(CELLS, ["interval", "triangle", "hexahedron"]))
def test_a_rough_field_has_the_spectrum_of_its_fourier_integrals(cell, warp):
    dim = len(basix.topology(basix.CellType[cell])) - 1
    lengths = 1e-3 * np.array([1.0, 1.7, 0.8])[:dim]
    mesh = box(cell, lengths, (4, 5, 3)[:dim], warp=warp)
    u = field(mesh, 2, lambda x: x[:dim])
    u.x.array[:] = np.random.default_rng(WORLD.rank).normal(0.2, 1, len(u.x.array))
    u.x.scatter_forward()
    expected, energy = summed_directly(u, lengths, highest=3)
    found = spectrum(u, highest=3)
    assert found.energy == pytest.approx(expected, rel=1e-6)
    assert found.energy.sum() + found.beyond == pytest.approx(energy, rel=1e-10)
    assert found.unit == pytest.approx(2 * np.pi / lengths.max())


def test_the_kinks_of_linear_elements_have_their_harmonics():
    u = field(box("interval", [3.0], [8]), 1, lambda x: np.cos(2 * np.pi * x[0] / 3))
    found = spectrum(u)
    k = np.arange(17)
    assert found.energy == pytest.approx(np.isin(k % 8, (1, 7)) * np.sinc(k / 8) ** 4 / 4, abs=1e-12)
    assert found.energy.sum() + found.beyond == pytest.approx((2 + np.cos(np.pi / 4)) / 12)


@pytest.mark.parallel
def test_wavenumbers_count_in_units_of_the_longest_period():
    def waves(x):
        return np.array([2 + np.sin(np.pi * x[1]), 3 * np.cos(2 * np.pi * (x[0] + x[1] / 2))])

    found = spectrum(field(box("quadrilateral", [1.0, 4.0], [6, 12]), 6, waves))
    expected = np.zeros(len(found.energy))
    expected[[0, 2, 4]] = 2, 1 / 4, 9 / 4  # |(4, 2)| rounds to 4
    assert found.energy == pytest.approx(expected, abs=1e-8)
    assert found.beyond < 1e-9


def test_what_has_no_spectrum_is_refused():
    channel = box("quadrilateral", [1.0, 1.0], [3, 3], periodic=["x"])
    with pytest.raises(fevms.InputError, match="periodic along every axis"):
        spectrum(field(channel, 1, lambda x: x[1]))
    with pytest.raises(fevms.InputError, match="one field"):
        spectrum(fem.Function(fevms.coarse_space(channel, "stokes", 2)))
    with pytest.raises(fevms.InputError, match="highest"):
        spectrum(field(channel, 1, lambda x: x[1]), 2.5)
    with pytest.raises(fevms.InputError, match="at most 48"):
        spectrum(field(box("quadrilateral", [1.0, 1.0], [3, 3]), 1, lambda x: 1 + 0 * x[0]), 49)
