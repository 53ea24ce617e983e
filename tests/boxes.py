"""Periodic meshes and fields for the tests of statistics."""

import numpy as np
from dolfinx import fem
from support import WORLD

from fevms.meshes import box_domain


def box(cell, lengths, counts, periodic=True, warp=0.0):
    """A box whose inner vertices are moved by `warp`, so that no two cells are alike."""
    axes = [np.linspace(0, length, count + 1) for length, count in zip(lengths, counts, strict=True)]
    mesh = box_domain(cell, axes, WORLD, periodic=periodic).mesh
    x = mesh.geometry.x[:, : len(lengths)]
    bump = (np.sin(np.pi * x / lengths) * (1 + x / lengths)).prod(axis=1, keepdims=True).round(12)
    x += warp * bump * np.multiply(lengths, [1, -0.7, 0.5][: len(lengths)]) / len(lengths)
    return mesh


def field(mesh, degree, formula, family="P"):
    values = np.shape(formula(np.zeros((3, 1))))[:-1]
    u = fem.Function(fem.functionspace(mesh, (family, degree, values or None)))
    u.interpolate(formula)
    return u
