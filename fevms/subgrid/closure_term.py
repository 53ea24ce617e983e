"""The exact closure term: what the coarse equation lacks, and every model of the fine scales guesses at."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from weakref import ref

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fevms.algebra.arrays import Array
from fevms.algebra.assembly import assemble_matrix, to_column, to_function
from fevms.algebra.inverse import Inverse
from fevms.algebra.options import Options, Settings
from fevms.errors import InputError
from fevms.green.green import FineScaleGreen
from fevms.parallel import anywhere
from fevms.projectors.projector import Projector, functionals_of
from fevms.scales.copies import refresh
from fevms.solvers.residuals import assign, jacobian_form, residual_form
from fevms.subgrid.judging import Judge, Verdict
from fevms.subgrid.samples import DrainMap, Sampler
from fevms.subgrid.strong import strong_form


class ClosureTerm:
    """m(v̄) = F(ū + u′; v̄) − F(ū; v̄) for the coarse test functions v̄, at the state that u holds.

    Galerkin's equation with m added has the solution ū = Pu. m needs a continuous ū; the other members
    take any projector. A model is written in UFL with `resolved`, `residual` and `cell_size`. The term
    copies u and the other values in F, so that it stays true when they change.

    Args:
        F: The residual on the fine space: a linear form in which u appears, or a − L.
        u: The solution ū + u′, a Function in the fine space.
        projector: Defines ū.
        past: The Functions in F that hold earlier time steps. F(ū) takes their projections, so that m
            has the whole time derivative of u′. `Evolution.closure_term` passes its own.

    Attributes:
        resolved: ū, on the fine mesh.
        unresolved: u′, on the fine mesh.
    """

    def __init__(
        self, F: ufl.Form, u: fem.Function, projector: Projector, *, past: Sequence[fem.Function] = ()
    ) -> None:
        self._projector, self._functionals = projector, functionals_of(projector)
        self._nesting = nesting = self._functionals.nesting
        self._given = residual_form(F, u, nesting)
        if not all(isinstance(each, fem.Function) and each.function_space == nesting.fine for each in past):
            raise InputError("past must list Functions in scales.fine")
        self.resolved, self.unresolved = (
            fem.Function(nesting.holder, name=name) for name in ("resolved", "unresolved")
        )
        self._copies = {each: each.copy() for each in (*self._given.coefficients(), u, *past)}
        self._copies |= {c: fem.Constant(nesting.fine.mesh, c.value.copy()) for c in self._given.constants()}
        self._form, self._u = ufl.replace(self._given, self._copies), self._copies[u]
        self._projections = {self._u: self.resolved} | {
            self._copies[each]: self.resolved.copy() for each in past
        }
        self._coarse_form = ufl.replace(self._form, self._projections)
        self._boundary_data: Array | float = np.nan
        self._holder_of_fields: list[ref[ClosureTerm]] = []
        self.update()

    def __repr__(self) -> str:
        drain = f", drain {self.drain:.4g}" if self._nesting.nested else ""
        return f"<ClosureTerm on {self._nesting.transfer.coarse.layout.size:,} coarse unknowns{drain}>"

    def update(self) -> None:
        """Take the state that u holds now. Nothing is compiled anew."""
        self._update([None] * len(self._projections))

    def _update(self, known: Sequence[Array | None]) -> None:
        """Do `update`, given the coarse coefficients of Pu and of each past state where they are known."""
        nesting, self._holder_of_fields[:] = self._nesting, [ref(self)]
        self._unknown: str | None = None
        refresh(self._given)
        with suppress(InputError):  # At the start of a run, the data need not exist.
            self._boundary_data = self._functionals.boundary.data()
        for original, own in self._copies.items():
            if isinstance(own, fem.Constant):
                own.value = original.value
            else:
                own.x.array[:] = original.x.array
        for (function, projection), given in reversed(
            list(zip(self._projections.items(), known, strict=True))
        ):
            total = to_column(function)  # u comes last
            self._coefficients = self._functionals.project(total) if given is None else given
            assign(projection, prolonged := nesting.transfer.prolong(self._coefficients))
        if nesting.nested:
            assign(self.unresolved, total - prolonged)
            self._values = nesting.transfer.restrict(
                nesting.load(self._form) - nesting.load(self._coarse_form)
            )
        else:
            assign(self.unresolved, nesting.difference(total, self._coefficients))

    def _withdraw(self, reason: str) -> None:
        """Declare m unknown until the next `update`. It is then NaN, and what rests on it is refused."""
        self._unknown, self._values = reason, np.full_like(self._coefficients, np.nan)

    @property
    def vector(self) -> PETSc.Vec:
        """The values m(ψᵢ) for the coarse basis functions."""
        layout = self._nesting.transfer.coarse.layout
        return PETSc.Vec().createWithArray(
            self._term()[:, 0].copy(), (layout.owned, layout.size), comm=layout.comm
        )

    @property
    def field(self) -> fem.Function:
        """m as a coarse Function to look at: (field, v̄) = m(v̄), and zero where ū is prescribed."""
        values = self._term() if self._unknown else self._mass_inverse.solve(self._term())
        return to_function(self._nesting.coarse, values, "closure_term")

    @property
    def drain(self) -> float:
        """m(ū), the rate at which the fine scales take energy from the coarse ones."""
        return float(self._nesting.comm.allreduce(np.vdot(self._term(), self._coefficients)))

    def drain_map(self, components: Sequence[int] | None = None) -> fem.Function:
        """Return each coarse cell's share of the drain over its volume, which integrates to `drain`.

        It is negative where ū gains energy from the fine scales: backscatter. It includes the energy that
        they only move between cells, so unlike the drain it changes with the frame of reference.

        Args:
            components: For coupled fields, the components of u whose share is wanted. By default all.
        """
        self._term()
        self._require_known()
        if components is not None and not set(components) <= set(range(self._nesting.fine.value_size)):
            raise InputError(
                f"u has the components 0 to {self._nesting.fine.value_size - 1}", key="components"
            )
        return self._drain_map.density(components)

    @cached_property
    def residual(self) -> ufl.core.expr.Expr:
        """f − Lū inside the coarse cells, as UFL; in a time step, less ∂ū/∂t. The usual u′ is τ times it."""
        return -strong_form(self._coarse_form)

    @cached_property
    def cell_size(self) -> fem.Function:
        """The diameter of the coarse cell, as a Function on the fine mesh."""
        domain = self._nesting.coarse.mesh
        corners = domain.geometry.x[
            domain.geometry.dofmaps[0][
                : self._nesting.refinement.owned_parents, : domain.ufl_cell().num_vertices
            ]
        ]
        diameters = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        return self._projector.scales.to_fine(self._nesting.cell_field(diameters, "cell_size"))

    def green(
        self, *, petsc_options: Options | None = None, petsc_options_prefix: str | None = None
    ) -> FineScaleGreen:
        """Return the G′ of F′(ū), about the resolved state. The options are those of `FineScaleGreen`."""
        self._require_latest()
        return FineScaleGreen(
            self._jacobian,
            self._projector,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )

    def linear_response(self) -> fem.Function:
        """Return −G′F(ū), which misses u′ by a term of second order. The past's fine scales stay in F."""
        self._require_known()
        if anywhere(self._nesting.comm, (self._functionals.boundary.data() != self._boundary_data).any()):
            raise InputError(
                "the Dirichlet data have changed since this closure term was taken. Take a new one."
            )
        load = ufl.replace(self._jacobian, {self._jacobian.arguments()[1]: self.resolved})
        load -= ufl.replace(self._form, {self._u: self.resolved})
        return self.green().fine_scales(load, to_function(self._nesting.coarse, self._coefficients))

    def judge(self, model: ufl.core.expr.Expr | ufl.Form) -> Verdict:
        """Compare a model with the truth, in L², and return the named tuple (error, correlation).

        The error is ‖model − exact‖/‖exact‖, and the correlation the cosine of their angle. A model that
        is kept is compiled once, however often it is judged.

        Args:
            model: Of u′: an expression on either mesh, for all fields or for those that are neither flux
                nor pressure. Of m: a linear form on either space, compared through its `field`, without
                the equation of a flux or a pressure.
        """
        self._require_known()
        if isinstance(model, ufl.Form):
            return self._judge.of_term(model, self._term(), self._mass_inverse)
        return self._judge.of_fine_scales(model, self.unresolved)

    def samples(self) -> dict[str, np.ndarray]:
        """Return arrays to train a model on, on every rank: a row per coarse cell, in the input order.

        Returns:
            "nodes", the cells' geometry, of shape (cells, nodes, dimension). Then, with a column for each
            of a cell's basis functions ψ: "resolved", the coefficients of ū; "residual", the integrals of
            `residual` times ψ; and "closure", the cell's share of m(ψ).
        """
        self._term()
        self._require_known()
        return self._sampler.collect(self._coefficients)

    def _require_latest(self) -> None:
        if self._holder_of_fields[0]() is not self:
            raise InputError(
                "this closure term is an earlier step's, and keeps only its vector, field and drain. "
                "Ask for anything else before you take the next one."
            )

    def _require_known(self) -> None:
        self._require_latest()
        if self._unknown:
            raise InputError(self._unknown)

    def _term(self) -> Array:
        if not self._nesting.nested:
            raise InputError('the closure term needs a continuous ū. Use "l2-nodal" in place of "l2".')
        return self._values

    @cached_property
    def _jacobian(self) -> ufl.Form:
        return ufl.replace(jacobian_form(self._form, self._u), {self._u: self.resolved})

    @cached_property
    def _mass_inverse(self) -> Inverse:
        space, functionals = self._nesting.coarse, self._functionals
        mass = assemble_matrix(
            ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx, functionals.coarse.layout
        )
        return functionals.spaces.coarse.invert(mass, Settings(), "a coarse cell is degenerate")

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self._functionals)

    @cached_property
    def _drain_map(self) -> DrainMap:
        return DrainMap(self._nesting, self._form - self._coarse_form, self.resolved)

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._nesting, self._form - self._coarse_form, self.residual)
