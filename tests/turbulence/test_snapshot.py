"""Snapshots against the rate and the pressure of a pseudo-spectral calculation."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from support import WORLD

import fevms
from fevms.meshes import grid_function
from fevms.turbulence import Snapshot

VISCOSITY = 0.05


def spectral_flow(lengths, count, highest):
    """A random velocity without divergence, its ∂u/∂t and its pressure, indexed [component, z, y, x]."""
    dim = len(lengths)
    axes, numbers = range(-dim, 0), np.fft.fftfreq(count, 1 / count)
    modes = np.array(np.meshgrid(*dim * [numbers], indexing="ij")[::-1])
    k = 2 * np.pi * modes / np.reshape(lengths, (dim, *dim * [1]))
    squares = np.where((k**2).sum(axis=0) > 0, (k**2).sum(axis=0), np.inf)

    def on_grid(coefficients):
        return np.fft.ifftn(coefficients, axes=axes).real

    def solenoidal(coefficients):
        return coefficients - k * (k * coefficients).sum(axis=0) / squares

    noise = np.fft.fftn(np.random.default_rng(3).standard_normal(k.shape), axes=axes)
    u = solenoidal(noise * ((modes**2).sum(axis=0) <= highest**2))
    u /= on_grid(u).std()
    inertia = np.fft.fftn(sum(on_grid(u[j]) * on_grid(1j * k[j] * u) for j in range(dim)), axes=axes)
    rate = -solenoidal(inertia) - VISCOSITY * (k**2).sum(axis=0) * u
    return on_grid(u), on_grid(rate), on_grid(1j * (k * inertia).sum(axis=0) / squares)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("lengths", "highest", "fine", "tolerance"),
    [
        ((5.0, 7.0), 2, {"refine": 3, "degree": 5}, 1e-4),
        pytest.param((5.0, 7.0, 6.0), 1, {"refine": 1, "degree": 4}, 2e-3, marks=pytest.mark.slow),
    ],
)
def test_the_closure_term_is_what_the_coarse_equation_lacks(lengths, highest, fine, tolerance):
    # The gap is the error of the fine space, and falls like h to the power of its degree less one.
    velocity, rate, pressure = spectral_flow(lengths, 12, highest)
    snapshot = Snapshot(velocity, viscosity=VISCOSITY, cells=3, lengths=lengths, **fine)
    scales, term = snapshot.forms.scales, snapshot.closure_term

    def projected(vector, scalar):
        whole = fem.Function(scales.fine)
        for index, values in enumerate((vector, scalar)):
            whole.sub(index).interpolate(grid_function(values, scales.fine, interpolation="fourier"))
        return ufl.split(snapshot.forms.P(whole))

    (u, p), (u_t, _) = projected(velocity, pressure), projected(rate, 0 * pressure)
    v, q = ufl.TestFunctions(scales.coarse)
    coarse_equation = ufl.dot(u_t + ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)
    coarse_equation += VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(v))
    lack = fem.assemble_vector(fem.form(-coarse_equation * ufl.dx(degree=6)))
    lack.scatter_reverse(la.InsertMode.add)
    m = term.vector
    assert abs(m.array - lack.array[: m.local_size]).max() < tolerance * m.norm(3)
    assert snapshot.divergence < 10 * tolerance

    samples, density = term.samples(), term.drain_map()
    shares = (samples["resolved"] * samples["closure"]).sum(axis=1)
    assert shares.sum() == pytest.approx(term.drain, rel=1e-9)
    volume = np.prod(lengths) / len(shares)
    assert fevms.evaluate(density, samples["nodes"].mean(axis=1)) * volume == pytest.approx(shares, abs=1e-10)
    assert shares.min() < 0 < shares.max()


def test_mixed_up_axes_and_lost_modes_are_warned_of():
    velocity = spectral_flow((1.0, 1.0), 12, 3)[0]
    options = {"viscosity": VISCOSITY, "cells": 3, "lengths": 1.0, "degree": 5}
    with pytest.warns(fevms.ResolutionWarning, match="cannot hold the modes"):
        Snapshot(velocity, refine=0, **options)
    with pytest.warns(fevms.InputWarning, match="order of its axes"):
        assert Snapshot(velocity.swapaxes(1, 2), refine=2, **options).divergence > 0.5
    assert Snapshot(velocity.swapaxes(1, 2), axes="cxy", refine=2, **options).divergence < 1e-3


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"velocity": np.zeros((8, 8))}, "velocity"),
        ({"cells": [3, 3, 3]}, "cells"),
        ({"lengths": -1}, "lengths"),
    ],
)
def test_bad_input_names_its_argument(change, key):
    with pytest.raises(fevms.InputError) as caught:
        Snapshot(**{"velocity": np.zeros((2, 8, 8)), "viscosity": 1.0, "cells": 3, "comm": WORLD} | change)
    assert caught.value.key == key
