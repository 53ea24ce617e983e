"""Incompressible flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fevms.algebra.arrays import Array, Mask
from fevms.algebra.assembly import assemble_number
from fevms.equations.base import Equation
from fevms.equations.conditions import Condition, Dirichlet, Neumann
from fevms.equations.declarations import INITIAL, Choice, Coefficient, Field, Switch
from fevms.equations.resolution import (
    STRONG_INFLOW,
    Diagnosis,
    diagnose_flow,
    inflow_number,
    spurious_velocity,
)
from fevms.equations.terms import Terms
from fevms.equations.values import Value
from fevms.errors import AccuracyWarning, FevmsWarning, InputError, InputWarning, ResolutionWarning
from fevms.meshes import Domain, periods
from fevms.parallel import anywhere
from fevms.scales.copies import refresh
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples
from fevms.scales.subdivision import is_box
from fevms.solvers.drive import Drive

# Net fluxes, as parts of what passes through the boundary and of what moves along it.
_REAL_IMBALANCE, _NOISE, _NOTABLE_LEAK = 1e-4, 1e-7, 5e-3


@dataclass(frozen=True, eq=False)
class Slip(Condition):
    """A wall that nothing passes through, and that exerts no friction. It may be slanted or curved.

    With the symmetric stress, its shear stress is zero. Otherwise ∂u/∂n is zero for the velocity along it,
    which is the same on a flat wall; on a curved one it is not, and a warning says so. Where two such walls
    meet at a turn of more than 40°, the flow slips along their common edge alone.

    Args:
        on, where, name: As for `Dirichlet`.
    """


@dataclass(frozen=True, eq=False)
class Open(Neumann):
    """An open end that stays stable where fluid enters: the traction is value + ½ min(u·n, 0) u.

    Where fluid leaves, it is the same as `Neumann`. Where fluid enters, it brings in no kinetic energy of its
    own, so that the value stands for the total pressure p + ½|u|², as of a reservoir at rest.

    Args:
        value: The traction, which is given like a coefficient.
        on, where, name: As for `Dirichlet`.
    """


class Flow(Equation):
    """The equations [∂u/∂t] + u·∇u − ∇·(viscosity ∇u) + ∇p = force and div u = 0.

    Its coarse space is `fevms.coarse_space(mesh, "stokes", degree)`, for the projector "stokes" or "energy".
    Coefficients are given as for `Transport`. If no part of the boundary is open, p has zero mean, and data
    with a net inflow are refused.

    Args:
        domain: The coarse mesh, or a `Domain` if regions and facets are to be named.
        viscosity: The kinematic viscosity, which is positive. The density is 1.
        force: A vector, per unit of mass.
        mean_velocity: In a periodic domain, the mean of u over the fluid, which is its flow rate over the
            cross-section. A uniform force along the periodic directions, `Forms.driving_force`, is added to
            keep it. It may depend on t.
        inertia: False leaves out u·∇u, which gives Stokes flow.
        stress: "symmetric" makes the viscous term ∇·(2 viscosity sym ∇u), and tractions and slip follow it.
            "gradient" is the equation above. So is the default, which warns where the two differ.
        convection: "skew" adds ½(div u)u to the "advective" u·∇u, so that inertia makes no energy. It does
            not conserve momentum: a mean flow that is not well resolved feels a false drag, with no warning.
        conditions: `Dirichlet` gives the velocity, `Neumann` the traction viscosity ∂u/∂n − pn, `Open` a
            traction that is stable under inflow, and `Slip` a wall without friction. The rest of the
            boundary is free of traction. None means no slip on the whole boundary.
        initial: The velocity at t = 0, or the first guess of a steady flow.
    """

    table = "flow"
    fields = Field("u", "vector", "velocity", "velocity"), Field("p", "scalar", "pressure", "pressure")
    coefficients = (
        Coefficient("viscosity", required=True, sign="positive", example=0.01),
        Coefficient("force", ("vector",), default=0.0),
        Coefficient("mean_velocity", ("vector",), variables="time"),
        INITIAL,
        Switch("inertia", default=True),
        Choice("stress", ("gradient", "symmetric")),
        Choice("convection", ("advective", "skew"), default="advective"),
    )
    conditions = {"velocity": Dirichlet, "traction": Neumann, "slip": Slip, "open": Open}  # noqa: RUF012
    projector = "stokes"
    diffusivity = "viscosity"
    boundary_output = "forces"
    dimensions = (2, 3)

    def __init__(
        self,
        domain: Domain | mesh.Mesh,
        *,
        viscosity: Value,
        force: Value = 0.0,
        mean_velocity: Value | None = None,
        inertia: bool = True,
        stress: str | None = None,
        convection: str = "advective",
        conditions: Sequence[Condition] | None = None,
        initial: Value | None = None,
    ) -> None:
        super().__init__(
            domain,
            conditions=conditions,
            viscosity=viscosity,
            force=force,
            mean_velocity=mean_velocity,
            inertia=inertia,
            stress=stress,
            convection=convection,
            initial=initial,
        )

    def residual(self, u: Any, v: Any, terms: Terms) -> tuple[ufl.Form, ufl.Form]:
        (u, p), (v, q), dx, carrier = u, v, terms.dx, terms.field.velocity
        implicit = (ufl.inner(self._viscous(u, terms), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
        explicit = ufl.Form([])
        if carrier is not None:
            skew = ufl.div(carrier) * u / 2 if self.chosen["convection"] == "skew" else 0 * u
            explicit += ufl.dot(ufl.grad(u) * carrier + skew, v) * dx
            for index, _ in terms.conditions(Open):
                explicit -= ufl.dot(_backflow(u, terms), v) * terms.ds(index)
        if terms.depends_on_fields("force"):
            explicit -= ufl.dot(terms["force"], v) * dx
        else:
            implicit -= ufl.dot(terms["force"], v) * dx
        if "mean_velocity" in terms.values:
            terms.drive = drive = _drive(terms)
            implicit -= ufl.dot(ufl.dot(drive.force, fem.Constant(terms.mesh, drive.directions)), v) * dx
        if not self.boundary.homogeneous and any(terms.conditions(Dirichlet)):
            _yield_corners_to_slip(terms)
            if not anywhere(terms.comm, self._facets_without(Dirichlet, Slip).any()):
                implicit += _Enclosure(terms).divergence * q * dx
        return implicit, explicit

    def velocity(self, terms: Terms) -> Expr | None:
        return terms.of(terms.state) if self.chosen["inertia"] else None

    def flux(self, u: Any, terms: Terms) -> Expr:
        return self._viscous(u[0], terms) - u[1] * ufl.Identity(len(u[0]))

    def boundary_fluxes(self, u: Any, terms: Terms) -> tuple[dict[int, Expr], list[int]]:
        (tractions, fixed), normal = super().boundary_fluxes(u, terms), ufl.FacetNormal(terms.mesh)
        for index, _ in terms.conditions(Slip):
            tractions[index] = ufl.dot(tractions[index], normal) * normal
        for index, _ in terms.conditions(Open) if self.chosen["inertia"] else ():
            tractions[index] += _backflow(u[0], terms)
        return tractions, fixed

    def _omitted_stress(self, u: Any, terms: Terms) -> Expr | None:
        if self.chosen["stress"] == "symmetric":
            return None
        # With div u taken out, its traction has only derivatives along the wall, and is zero on one at rest.
        return terms["viscosity"] * (ufl.grad(u[0]).T - ufl.div(u[0]) * ufl.Identity(len(u[0])))

    def quantities(self, u: Any, terms: Terms) -> dict[str, Expr]:
        return {
            "kinetic_energy": u[0] ** 2 / 2,
            "dissipation": ufl.inner(self._viscous(u[0], terms), ufl.grad(u[0])),
            "enstrophy": ufl.curl(u[0]) ** 2 / 2,
        }

    def derived(self, u: Any) -> dict[str, Expr]:
        return {"vorticity": ufl.curl(u[0])}

    def _diagnose(self, terms: Terms) -> Diagnosis:
        return diagnose_flow(terms, terms.values["viscosity"]) if self.chosen["inertia"] else Diagnosis()

    def _doubts(self, terms: Terms) -> list[FevmsWarning]:
        return spurious_velocity(terms)

    def advice(self, terms: Terms) -> Iterator[FevmsWarning]:
        viscosity, boundary = terms.values["viscosity"], self.boundary
        remedy = 'Set stress = "symmetric" for a real fluid, or stress = "gradient" to keep this equation.'
        if self.chosen["stress"] is None and not viscosity.uniform:
            yield InputWarning(
                f"{viscosity.name} varies, and ∇·(ν∇u) is the viscous force only where it does not. {remedy}"
            )
        if self.chosen["stress"] is None and _slips_on_a_curve(terms):
            yield InputWarning(
                "a slip wall is curved. The velocity along it gets ∂u/∂n = 0, which there is not zero "
                f"shear stress: the two differ by viscosity × curvature × speed. {remedy}"
            )
        for index, _ in terms.conditions(Dirichlet):
            if anywhere(terms.comm, ((boundary.holder == index) & ~boundary.exterior).any()):
                yield InputWarning(
                    f"{boundary.names[index]} is a wall inside the domain, across which the pressure cannot "
                    "jump. Fluid leaks through it, by an amount that falls only like the width of the fine "
                    "cells. Cut the wall out of the mesh as a thin gap, or refine along it."
                )
        if (reynolds := self._inflow_reynolds(terms)) > STRONG_INFLOW:
            yield InputWarning(_unstable_inflow(reynolds), topic="inflow", severity=reynolds)

    def steady_advice(self, terms: Terms) -> Iterator[FevmsWarning]:
        held = anywhere(terms.comm, self.boundary.of_kind(Dirichlet).any())
        if self.chosen["stress"] == "symmetric" and not held and _slips_on_a_curve(terms):
            yield AccuracyWarning(
                "no wall has friction. If the walls are round about one axis, only the error of the mesh's "
                "shape resists a rigid rotation, and the steady flow can hold any amount of it. Subtract "
                "that rotation, hold the fluid by a wall without slip or by a drag, or solve in time."
            )

    def _cause_of_failure(self, terms: Terms) -> str | None:
        reynolds = self._inflow_reynolds(terms)
        return _unstable_inflow(reynolds) if reynolds > STRONG_INFLOW else None

    def quadrature_degree(self, space: fem.FunctionSpace) -> int:
        """Return a degree that is exact for the inertia on straight cells, which then does not alias."""
        degree = 3 * space.ufl_element().embedded_superdegree - (not is_box(space.mesh.basix_cell()))
        return degree + space.mesh.geometry.cmaps[0].degree - 1

    def _is_uniform(self, terms: Terms) -> bool:
        tractions = [terms.data[index]["value"] for index, _ in terms.conditions(Neumann)]
        return all(each.uniform for each in (terms.values["viscosity"], terms.values["force"], *tractions))

    def _slip_facets(self) -> np.ndarray | None:
        slipping = any(isinstance(condition, Slip) for condition in self.boundary.conditions)
        return np.flatnonzero(self.boundary.of_kind(Slip)) if slipping else None

    def _viscous(self, u: Expr, terms: Terms) -> Expr:
        gradient = ufl.grad(u)
        return terms["viscosity"] * (
            gradient + gradient.T if self.chosen["stress"] == "symmetric" else gradient
        )

    def _facets_without(self, *kinds: type) -> Mask:
        return self.boundary.exterior & ~self.boundary.of_kind(*kinds)

    def _inflow_reynolds(self, terms: Terms) -> float:
        return inflow_number(terms, self._facets_without(Dirichlet, Slip, Open))


def _slips_on_a_curve(terms: Terms) -> bool:
    walls = terms.shared.forms.P.functionals.boundary.walls if any(terms.conditions(Slip)) else None
    return walls is not None and walls.curved


def _backflow(u: Expr, terms: Terms) -> Expr:
    """Return the traction that takes out the kinetic energy which an inflow would bring in."""
    return ufl.min_value(ufl.dot(terms.of(terms.state), ufl.FacetNormal(terms.mesh)), 0) * u / 2


def _drive(terms: Terms) -> Drive:
    """Return the force along the periodic directions that keeps the mean velocity."""
    given, domain, nesting = terms.values["mean_velocity"], terms.mesh, terms.scales.nesting
    translations = periods(terms.scales.coarse.mesh)
    if not len(translations):
        remedy = "Make the mesh periodic along the flow, or give the velocity at an inlet."
        raise InputError(f"only a periodic flow can be driven at a mean velocity. {remedy}", key=given.name)
    if not (given.uniform and given.known):
        raise InputError("a mean may depend on t, and not on the position", key=given.name)
    directions, time = np.linalg.qr(translations.T)[0].T.copy(), ufl.variable(terms.time)
    rate = Formula(given.name, ufl.diff(ufl.replace(given.expression, {terms.time: time}), time))
    anywhere_at_all = Samples(domain, np.zeros(1, int), np.zeros((1, 1, domain.topology.dim)))

    def along_periods(formula: Formula) -> Array:
        vector = formula.at(anywhere_at_all)[:, 0, 0]
        if not np.linalg.norm(vector - directions @ vector @ directions) <= _NOISE * np.linalg.norm(vector):
            raise InputError(
                "this must be finite, and lie along the periodic directions. Give 0 across the walls.",
                key=given.name,
            )
        return directions @ vector

    v, q = terms.split(ufl.TestFunction(nesting.fine))
    volume, force = terms.comm.allreduce(nesting.load(q * terms.dx).sum()), np.zeros(len(directions))
    loads = [nesting.load(ufl.dot(fem.Constant(domain, each / volume), v) * terms.dx) for each in directions]
    targets = partial(along_periods, given), partial(along_periods, rate)
    return Drive(fem.Constant(domain, force), directions, np.hstack(loads), volume, *targets, terms.comm)


def _unstable_inflow(reynolds: float) -> str:
    return (
        f"fluid enters where a traction is given, at a Reynolds number of {reynolds:.3g}. Such an inflow "
        "brings in energy without bound, so that the flow can drift off or blow up, however short the steps "
        "are. Give the velocity there, or use the condition open, which is stable under inflow."
    )


def _yield_corners_to_slip(terms: Terms) -> None:
    """Keep only the tangential velocity where a slip wall meets an earlier velocity condition."""
    layout, data = terms.scales.nesting.dofs.layout, terms.prescribed().g
    prescribed, overruled = np.zeros((2, layout.owned), bool)
    for index, condition in enumerate(terms.boundary.conditions):
        touched = terms.field.counts(terms.facets(index)) > 0
        if isinstance(condition, Dirichlet):
            prescribed, overruled = prescribed | touched, overruled & ~touched
        elif isinstance(condition, Slip):
            overruled = overruled | (touched & prescribed)

    def turn() -> None:
        walls, values = terms.shared.forms.P.functionals.boundary.walls, data.x.array
        corners = overruled[walls.slots[:, 0]]
        slots = walls.slots[corners]
        values[slots] -= (walls.normal_parts[corners] @ values[slots][..., None])[..., 0]
        values[:] = layout.with_ghosts(values[: layout.owned])[:-1]

    if anywhere(terms.comm, overruled.any()):
        terms.follow(turn, *(terms.data[index]["value"] for index, _ in terms.conditions(Dirichlet)))


class _Enclosure:
    """Refuses velocity data with a net inflow, and makes up for the one that their interpolant has.

    Attributes:
        divergence: The even div u that takes up the interpolant's leak.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms, self._leak = terms, 0.0
        self.divergence = fem.Constant(terms.mesh, 0.0)
        nesting, normal = terms.scales.nesting, ufl.FacetNormal(terms.mesh)
        v, q = terms.split(ufl.TestFunction(nesting.fine))
        self._outflow = nesting.load(ufl.dot(v, normal) * ufl.ds(metadata=terms.dx.metadata()))
        self._volume = nesting.comm.allreduce(nesting.load(q * terms.dx).sum())
        data = {index: terms.data[index]["value"] for index, _ in terms.conditions(Dirichlet)}
        degree = 20 if terms.mesh.topology.dim == 2 else 10
        self._integrals = [
            sum(
                (integrand(value.expression) * terms.ds(i)(degree=degree) for i, value in data.items()),
                ufl.Form([]),
            )
            for integrand in (
                lambda g: ufl.dot(g, normal),
                lambda g: abs(ufl.dot(g, normal)),
                lambda g: ufl.sqrt(ufl.dot(g, g)),
            )
        ]
        self._names = " and ".join(terms.boundary.names[index] for index in data)
        self._moving = any(formula.uses(terms.time) for formula in data.values())
        terms.follow(self._balance, *data.values())
        terms.diagnoses.append(self._diagnose)

    def _balance(self) -> None:
        terms = self._terms
        values = np.zeros(terms.scales.nesting.dofs.layout.local)
        terms.prescribed().set(values)
        leak = terms.comm.allreduce(values[: len(self._outflow)] @ self._outflow[:, 0])
        self.divergence.value = leak / self._volume
        if not anywhere(terms.comm, values.any()) and not self._moving:
            return
        refresh(self._integrals[0])
        net, through, along = (assemble_number(form, terms.comm) for form in self._integrals)
        if abs(net) > _REAL_IMBALANCE * through + _NOISE * along:
            raise InputError(
                f"the flow is enclosed, but these velocities have a net {'outflow' if net > 0 else 'inflow'} "
                f"of {abs(net):.4g}: {(through - net) / 2:.4g} comes in and {(through + net) / 2:.4g} goes "
                "out. Remove that imbalance, or leave a part of the boundary open.",
                key=self._names,
                time=float(terms.time.value) if self._moving else None,
            )
        self._leak = max(self._leak, abs(leak) / along if along else 0.0)

    def _diagnose(self) -> list[FevmsWarning]:
        if self._leak <= _NOTABLE_LEAK:
            return []
        message = (
            f"{self._names}: at the fine nodes these velocities leak {self._leak:.1%} of their size, as "
            "where they jump at a corner. An even div u makes up for that. Refine, or smooth the jump."
        )
        return [ResolutionWarning(message, topic="leak", severity=self._leak)]
