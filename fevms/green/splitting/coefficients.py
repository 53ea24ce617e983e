"""Reads the coefficients of the usual terms out of any bilinear form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.layout import Dofs
from fevms.projectors.fields import Fields, SpaceField
from fevms.scales.formula import Expr

_BAND = 1.2  # values that differ by less than this factor are taken as equal, so that cells share matrices

type Probe = Array  # stands for an argument: a row for each component, with its value and then its gradient


@dataclass(frozen=True)
class Coefficients:
    """Means over each owned cell.

    Attributes:
        reaction, diffusion: For each field but the pressure, c and ν in (c·u, v) + (ν∇u, ∇v). In a time step
            c is about the capacity over the step's width.
        coupling: The product of the factors of (p, div v) and of (div u, q).
    """

    reaction: Array
    diffusion: Array
    coupling: Array


class PointwiseTerms:
    """The factors of the usual terms in the cell integrals of a bilinear form, as UFL expressions.

    They are its integrand with constants in place of the arguments and their gradients, so the form may be
    written in any way.
    """

    def __init__(self, form: ufl.Form) -> None:
        self._form = ufl.algorithms.expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
        self._arguments = form.arguments()
        space = self._arguments[0].ufl_function_space()
        self._components, self._axes = space.value_size, np.eye(space.mesh.geometry.dim)

    def reaction(self, field: SpaceField) -> Expr:
        """Return c in (c·u, v), as a mean over the components."""
        probes = [self._probe([component], value=1) for component in field.components]
        return sum(self._paired(probe, probe) for probe in probes) / len(probes)

    def diffusion(self, field: SpaceField) -> Expr:
        """Return ν in (ν∇u, ∇v). A velocity is sheared, since on that both forms of the stress agree."""
        is_velocity = field.role.name == "velocity" and len(self._axes) > 1
        probe = self._probe(field.components, gradient=np.triu(1 - self._axes) if is_velocity else 1)
        probe /= np.linalg.norm(probe)
        return self._paired(probe, probe)

    def advection(self, field: SpaceField) -> Expr:
        """Return b in (b·∇u, v). Each entry comes from a component across it, which div u does not hold."""
        across = ([field.components[(k + 1) % len(field.components)]] for k in range(len(self._axes)))
        pairs = zip(across, self._axes, strict=True)
        return ufl.as_vector(
            [self._paired(self._probe(i, gradient=e), self._probe(i, value=1)) for i, e in pairs]
        )

    def coupling(self, velocity: SpaceField, pressure: SpaceField) -> Expr:
        """Return the product of the factors of (p, div v) and (div u, q), in either weak form."""
        u, p, axes = velocity.components, pressure.components, self._axes
        level, stretch = self._probe(p, value=1), self._probe(u, gradient=axes / len(axes))
        slope, flow = self._probe(p, gradient=axes[0]), self._probe(u, value=axes[0])
        upper = self._paired(level, stretch) - self._paired(slope, flow)
        return upper * (self._paired(stretch, level) - self._paired(flow, slope))

    def _probe(
        self, components: Sequence[int], value: Array | float = 0, gradient: Array | float = 0
    ) -> Probe:
        probe = np.zeros((self._components, 1 + len(self._axes)))
        probe[components, 0], probe[components, 1:] = value, gradient
        return probe

    def _paired(self, trial: Probe, test: Probe) -> Expr:
        stand_ins = {}
        for argument, probe in zip(self._arguments, (test, trial), strict=True):
            slope = classes.Grad(argument)
            for key, values in ((argument, probe[:, 0]), (slope, probe[:, 1:])):
                entries = values.reshape(key.ufl_shape).tolist()
                stand_ins[key] = ufl.as_tensor(entries) if key.ufl_shape else ufl.as_ufl(entries)
            stand_ins[classes.Grad(slope)] = ufl.zero(*slope.ufl_shape, len(self._axes))
        return sum((ufl.replace(each.integrand(), stand_ins) for each in self._form.integrals()), ufl.zero())


class CellIntegrals:
    """Integrates some expressions, and then 1, over each owned cell.

    Args:
        degree: The degree of the quadrature.
    """

    def __init__(self, domain: mesh.Mesh, expressions: Sequence[Expr], degree: int) -> None:
        cells = fem.functionspace(domain, ("DG", 0, (len(expressions) + 1,)))
        self._dofs = Dofs.of(cells)
        self._form = ufl.dot(ufl.as_vector([*expressions, 1]), ufl.TestFunction(cells)) * ufl.dx(
            degree=degree
        )

    def __call__(self) -> Array:
        """Return a row for each expression, with its present values, and a last row of the volumes."""
        return assemble_vector(self._form, self._dofs.layout)[self._dofs.table.T, 0]


def coefficient_integrals(form: ufl.Form, fields: Fields) -> CellIntegrals:
    """Return the integrals from which `coefficients` takes its means."""
    terms, (velocity,), (pressure,) = (
        PointwiseTerms(form),
        fields.with_role("velocity"),
        fields.with_role("pressure"),
    )
    expressions = [*map(terms.reaction, fields.primary), *map(terms.diffusion, fields.primary)]
    domain = form.arguments()[0].ufl_function_space().mesh
    return CellIntegrals(domain, [*expressions, terms.coupling(velocity, pressure)], degree=2)


def coefficients(comm: MPI.Comm, integrals: Array, size: float) -> Coefficients:
    """Return the means for the values of `coefficient_integrals`, rounded to bands.

    Args:
        size: That of the domain. A reaction far below the slowest diffusion across it changes nothing, and
            keeps every matrix regular.
    """
    *means, coupling = integrals[:-1] / integrals[-1]
    reaction, diffusion = np.abs(np.reshape(means, (2, len(means) // 2, len(coupling))))
    reaction = np.maximum(reaction, least_reaction(diffusion, size))
    sign = np.sign(comm.allreduce(coupling.sum()))
    return Coefficients(
        _banded(comm, reaction), _banded(comm, diffusion), sign * _banded(comm, np.abs([coupling]))[0]
    )


def least_reaction(diffusion: Array, size: float) -> Array:
    """Return a thousandth of the rate π²ν/size² at which the slowest mode decays."""
    return 1e-2 * diffusion / size**2


def _banded(comm: MPI.Comm, rows: Array) -> Array:
    largest = rows.max(axis=1, initial=0, keepdims=True)
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    ratios = np.divide(rows, largest, out=np.ones_like(rows), where=largest > 0)
    return largest * _BAND ** np.round(np.log(ratios.clip(np.finfo(float).eps)) / np.log(_BAND))
