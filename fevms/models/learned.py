"""Subgrid models that are functions of NumPy arrays, and the data to train them on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array, Indices
from fevms.algebra.assembly import assemble_vector
from fevms.algebra.compiling import compile_expression
from fevms.algebra.layout import Dofs, cell_slots
from fevms.equations import Forms
from fevms.errors import ConvergenceError, InputError
from fevms.meshes.entities import cell_names
from fevms.models.base import Model, Written
from fevms.models.problem import CoarseProblem, OwnForms, Physics, physics_of
from fevms.models.resolved import OVERFLOWING, Resolved, Term
from fevms.models.stencil import Stencil
from fevms.parallel import failing_together
from fevms.scales import elements
from fevms.scales.copies import refresh
from fevms.scales.elements import parts
from fevms.scales.formula import Expr
from fevms.scales.samples import Samples
from fevms.scales.subdivision import is_box
from fevms.scales.transfer import Transfer
from fevms.subgrid.closure_term import ClosureTerm

_MOST_LAYERS = 4


class Learned(Model):
    """A model that is any function of arrays, such as the `predict` of scikit-learn, PyTorch or JAX.

    The function gets a matrix with a row for each coarse cell, and returns one. It is called on each rank
    with that rank's cells, so it must treat the rows one by one. `TrainingData` makes the same matrices from
    a fine solution, and names their columns.

    The stencil of a cell is that cell, and then its neighbours layer by layer. The first layer lies across
    its facets, in Basix's order; each further layer lies across the other facets of the layer before. Seams
    of a periodic mesh are crossed. Beyond the boundary, the last cell inside is repeated.

    The columns of the input are, in this order:

    1. for each cell of the stencil, each field but a pressure, and each component: ū at the cell's nodes;
    2. for each cell of the stencil and each vertex: its position, from the middle of the row's own cell;
    3. for each neighbour: 1 if it exists, else 0;
    4. the `features`, at the middle of the cell.

    With `conserve`, the output is the subgrid flux σ, and the term is −(σ, ∇v̄). So whatever the function
    returns, the term moves each field about and makes none. The columns hold σ for each field, component,
    axis and node of a polynomial of degree p − 1; of degree p on quadrilaterals and hexahedra. Otherwise the
    output is the cell's share of m(ψ) for each of its basis functions, as in `ClosureTerm.samples`.

    A time step calls the function once, at the extrapolated state, so it needs no derivative. The steps must
    then be short enough for the term, as for an explicit one.

    Args:
        function: Maps the inputs to the outputs. It can be left out until it has been trained.
        layers: How many layers of neighbours the stencil has.
        conserve: Whether the output is a flux.
        features: A function from the first `Resolved` field to a list of further inputs, as UFL.
    """

    def __init__(
        self,
        function: Callable[[Array], Any] | None = None,
        *,
        layers: int = 1,
        conserve: bool = True,
        features: Callable[[Resolved], Sequence[Expr]] | None = None,
    ) -> None:
        if not (isinstance(layers, Integral) and 0 <= layers <= _MOST_LAYERS):
            raise InputError(
                f"give a whole number from 0 to {_MOST_LAYERS}, and not {layers!r}", key="layers"
            )
        self.function: Callable[[Array], Any] | None = function
        self.layers: int = layers
        self.conserve: bool = conserve
        self.features: Callable[[Resolved], Sequence[Expr]] | None = features

    def term(self, resolved: Resolved, v: Expr) -> Written:
        if not callable(function := self.function):
            raise InputError("it has no function yet. Train one, and give it as Learned(function).")
        if resolved is not next(
            each for each in resolved.fields.values() if each.role not in ("pressure", "flux")
        ):
            return None
        term = resolved.term
        inputs = _Inputs(term, self)
        outputs = _Fluxes(term.problem) if self.conserve else _Shares(term.problem)

        def predict() -> None:
            given = inputs()
            with term.named(), failing_together(term.problem.comm):
                wanted = len(given), len(outputs.columns)
                found = _checked(function(given), wanted, given) if len(given) else np.zeros(wanted)
            outputs.put(found)

        term.compute(predict)
        return outputs.integrand


class TrainingData:
    """The inputs of a `Learned` model at true states ū = Pu, and the outputs that it should give there.

    The subgrid flux is that of advection and diffusion: σ = c u − c̄ ū − (κ∇u − κ̄∇ū), projected on each
    cell, with ∫c du for a field that carries itself. With "l2-nodal" that is all of m, unless there are
    reactions or a pressure. Other projectors also leave the time derivative of u′ in m, which is no flux.

    Args:
        forms: As for `CoarseRun`.
        model: Gives the stencil, the features and the kind of output. It needs no function.

    Attributes:
        input_columns, output_columns: A name for each column.
    """

    def __init__(self, forms: Forms | OwnForms | CoarseProblem, model: Learned) -> None:
        self._problem = problem = forms if isinstance(forms, CoarseProblem) else CoarseProblem(forms)
        self._term = Term(problem, _Nothing(), "learned", is_steady=True, rule=2)
        self._inputs = _Inputs(self._term, model)
        self._outputs = _Fluxes(problem) if model.conserve else _Shares(problem)
        self.input_columns, self.output_columns = self._inputs.columns, self._outputs.columns
        self._names = cell_names(problem.coarse.mesh)[
            problem.nesting.refinement.parent[: len(self._inputs.cells)]
        ]
        self._order = np.argsort(np.concatenate(problem.comm.allgather(self._names)))
        self._rows: list[tuple[Array, Array]] = []

    @property
    def inputs(self) -> Array:
        """All inputs so far, on every rank. Each state gives a row for each cell, in the mesh's own order."""
        return np.vstack([np.zeros((0, len(self.input_columns))), *(each for each, _ in self._rows)])

    @property
    def outputs(self) -> Array:
        """The outputs that belong to them."""
        return np.vstack([np.zeros((0, len(self.output_columns))), *(each for _, each in self._rows)])

    def add(self, truth: ClosureTerm | Mapping[str, Any], time: float | None = None) -> None:
        """Add the rows of one state.

        Args:
            truth: The exact closure term of that state. For a model that does not conserve, it can also be
                the `samples` of one, such as a case file writes.
            time: The time of the state, if features depend on it. By default it is that of the forms.
        """
        problem, clock = self._problem, self._problem.fine.time
        if clock is not None:
            stated = truth.get("time") if isinstance(truth, Mapping) else None
            problem.forms.time.value = next(each for each in (time, stated, clock.value) if each is not None)
        if isinstance(self._outputs, _Fluxes):
            if not isinstance(truth, ClosureTerm):
                raise InputError(
                    "samples hold no flux. Give the closure term, or a model with conserve=False."
                )
            state, outputs = problem._projected(truth.resolved), self._gathered(self._outputs.exact(truth))
        else:
            samples, dofs = truth.samples() if isinstance(truth, ClosureTerm) else truth, problem.nesting.dofs
            if np.shape(samples["resolved"]) != (len(self._order), dofs.table.shape[1]):
                raise InputError("these samples belong to another coarse space")
            places = np.searchsorted(
                np.sort(np.concatenate(problem.comm.allgather(self._names))), self._names
            )
            local = np.zeros((dofs.layout.local + 1, 1))
            local[dofs.table, 0] = samples["resolved"][places]
            state, outputs = local[: dofs.layout.owned], np.array(samples["closure"])
        self._term.put(state)
        self._term.prepare()
        self._rows.append((self._gathered(self._inputs()), outputs))

    def _gathered(self, rows: Array) -> Array:
        return np.concatenate(self._problem.comm.allgather(rows))[self._order]


class _Nothing(Model):
    def term(self, resolved: Resolved, v: Expr) -> None:
        return None


class _Inputs:
    """Makes the rows of this rank's cells from the state of a term."""

    def __init__(self, term: Term, model: Learned) -> None:
        self._term, problem = term, term.problem
        self._stencil = stencil = Stencil(problem.mesh, model.layers)
        self.cells: Indices = np.arange(problem.nesting.refinement.owned, dtype=np.int32)
        labels = {
            index: label
            for each in _modelled(problem)
            for index, label in zip(each.field.components, _labels(each), strict=True)
        }
        chosen = [part for part in parts(problem.space.ufl_element()) if part.values[0] in labels]
        self._slots = problem.nesting.dofs.table[:, np.concatenate([part.dofs for part in chosen])]
        nodes = [
            f"{labels[part.values[0]]} at node {node}" for part in chosen for node in range(len(part.dofs))
        ]
        self.columns: list[str] = [
            f"{node} of cell {cell}" for cell in range(stencil.size) for node in nodes
        ] + stencil.columns
        self._features = None
        if model.features is not None:
            given = [ufl.as_ufl(each) for each in model.features(term.fields[_modelled(problem)[0].name])]
            entries = [
                each[index] if index else each for each in given for index in np.ndindex(each.ufl_shape)
            ]
            self._features = fem.Constant(problem.mesh, 1.0) * ufl.as_vector(entries)
            if {term.rate, term.width} & {*ufl.corealg.traversal.traverse_unique_terminals(self._features)}:
                raise InputError("a feature cannot use the rate or the time step, which training data lack")
            self.columns += [f"feature {index}" for index in range(len(entries))]

    def __call__(self) -> Array:
        blocks = [self._stencil.gathered(self._term.u.x.array[self._slots]), self._stencil.geometry]
        if self._features is not None:
            refresh(self._features)
            values = self._compiled.eval(self._term.problem.mesh, self.cells)
            blocks.append(values.reshape(len(self.cells), len(self._features)))
        return np.hstack(blocks)

    @cached_property
    def _compiled(self) -> fem.Expression:
        problem = self._term.problem
        return compile_expression(
            self._features, basix.geometry(problem.mesh.basix_cell()).mean(axis=0), problem.comm
        )


class _Fluxes:
    """The subgrid flux of all fields, as a discontinuous Function."""

    def __init__(self, problem: CoarseProblem) -> None:
        self._problem, self._fields, cell = problem, _modelled(problem), problem.mesh.basix_cell()
        labels, axes = (
            [label for each in self._fields for label in _labels(each)],
            "xyz"[: problem.mesh.geometry.dim],
        )
        degree = max(each.degree for each in self._fields) - (not is_box(cell) or len(axes) == 1)
        self._element = basix.ufl.element(
            "DG", cell, degree, basix.LagrangeVariant.gll_warped, shape=(len(labels), len(axes))
        )
        self._flux = backend.new_function(fem.functionspace(problem.mesh, self._element), "flux")
        self._slots = _by_component(self._flux.function_space)[: problem.nesting.refinement.owned]
        nodes = range(self._element.basix_element.dim)
        self.columns = [
            f"flux of {label} along {axis} at node {node}"
            for label in labels
            for axis in axes
            for node in nodes
        ]
        test = ufl.TestFunction(problem.space)
        self.integrand = -ufl.inner(self._flux, ufl.grad(ufl.as_vector(self._entries(test))))

    def put(self, rows: Array) -> None:
        self._flux.x.array[self._slots] = rows
        self._flux.x.scatter_forward()

    def exact(self, truth: ClosureTerm) -> Array:
        """Return the rows of the exact flux."""
        total, resolved, form, transfer, blocks = self._projection
        resolved.x.array[:], total.x.array[:] = (
            truth.resolved.x.array,
            truth.resolved.x.array + truth.unresolved.x.array,
        )
        refresh(form)
        moments = transfer.coarse.layout.with_ghosts(
            transfer.restrict(assemble_vector(form, transfer.fine.layout))
        )
        by_node = moments[transfer.coarse.table, 0].reshape(
            len(blocks), blocks.shape[1], self._element.block_size
        )
        rows = by_node[self._problem.nesting.refinement.parent[: len(blocks)]]
        return np.linalg.solve(blocks, rows).swapaxes(1, 2).reshape(self._slots.shape)

    def _entries(self, whole: Expr) -> list[Expr]:
        return [
            whole[i] if whole.ufl_shape else whole for each in self._fields for i in each.field.components
        ]

    @cached_property
    def _projection(self) -> tuple[fem.Function, fem.Function, ufl.Form, Transfer, Array]:
        problem, fine = self._problem, self._problem.fine
        nesting = fine.scales.nesting
        total, resolved = (backend.new_function(nesting.fine) for _ in range(2))
        physics = [each for each in physics_of(fine) if not each.field.role.auxiliary]
        fluxes = [_flux(each, fine.u, total) - _flux(each, fine.u, resolved) for each in physics]
        rows = [
            row
            for flux in fluxes
            for row in (
                [flux[i, :] for i in range(flux.ufl_shape[0])] if len(flux.ufl_shape) == 2 else [flux]
            )
        ]
        container = fem.functionspace(
            nesting.fine.mesh, elements.container(self._element, nesting.refinement.cell)
        )
        transfer = Transfer(
            nesting.refinement, fem.functionspace(problem.coarse.mesh, self._element), container
        )
        degree = (
            2 * nesting.fine.ufl_element().embedded_superdegree + container.ufl_element().embedded_superdegree
        )
        form = ufl.inner(ufl.as_tensor(rows), ufl.TestFunction(container)) * ufl.dx(degree=degree)
        return total, resolved, form, transfer, _cell_masses(problem, self._element.basix_element)


class _Shares:
    """Each cell's share of m(ψ), as the discontinuous Function that has those moments."""

    def __init__(self, problem: CoarseProblem) -> None:
        self._parts = parts(problem.space.ufl_element())
        self._masses = [_cell_masses(problem, part.element) for part in self._parts]
        self._density = backend.new_function(problem.nesting.broken, "share")
        self._slots = Dofs.of(problem.nesting.broken).table
        self.columns = [f"share of basis function {index}" for index in range(self._slots.shape[1])]
        self.integrand = ufl.inner(self._density, ufl.TestFunction(problem.space))

    def put(self, rows: Array) -> None:
        for part, masses in zip(self._parts, self._masses, strict=True):
            self._density.x.array[self._slots[:, part.dofs]] = np.linalg.solve(
                masses, rows[:, part.dofs, None]
            )[..., 0]
        self._density.x.scatter_forward()


def _flux(physics: Physics, state: fem.Function, whole: fem.Function) -> Expr:
    """Return the flux of advection and diffusion of one field, for a Function in place of the state."""
    u = physics.of(whole)
    if physics.velocity is None and physics.diffusivity is None:
        raise InputError(
            f"the flux of {physics.name} is not known. State its velocity, or use conserve=False."
        )
    flux = 0 * ufl.grad(u)
    if physics.diffusivity is not None:
        flux -= ufl.replace(physics.diffusivity, {state: whole}) * ufl.grad(u)
    if physics.velocity is None:
        return flux
    if physics.field.shape:
        return flux + ufl.outer(u, ufl.replace(physics.velocity, {state: whole}))
    for point, weight in zip(*basix.make_quadrature(basix.CellType.interval, 5), strict=True):  # ∫c du from 0
        scaled = float(point[0]) * whole
        if whole.ufl_shape:
            scaled = ufl.as_vector(
                [(scaled if i in physics.field.components else whole)[i] for i in range(len(whole))]
            )
        flux += float(weight) * u * ufl.replace(physics.velocity, {state: scaled})
    return flux


def _cell_masses(problem: CoarseProblem, element: basix.finite_element.FiniteElement) -> Array:
    """Return the mass matrix of a scalar element on each owned cell."""
    domain = problem.mesh
    degree = 2 * element.embedded_superdegree + domain.topology.dim * domain.geometry.cmaps[0].degree
    points, weights = basix.make_quadrature(domain.basix_cell(), degree)
    basis = element.tabulate(0, points)[0, :, :, 0]
    measures = [
        np.abs(np.linalg.det(samples.jacobians)) * weights for samples in Samples.of_cells(domain, points)
    ]
    return (basis.T * np.vstack([np.zeros((0, len(weights))), *measures])[:, None]) @ basis


def _by_component(space: fem.FunctionSpace) -> np.ndarray:
    """Return the slots of each cell's unknowns, with all nodes of one component together."""
    slots = cell_slots(space)
    by_node = slots.reshape(len(slots), slots.shape[1] // space.dofmap.bs, space.dofmap.bs)
    return by_node.swapaxes(1, 2).reshape(slots.shape)


def _modelled(problem: CoarseProblem) -> list[Physics]:
    return [each for each in problem.fields if not each.field.role.auxiliary]


def _labels(physics: Physics) -> list[str]:
    count = len(physics.field.components)
    return [f"{physics.name}[{i}]" for i in range(count)] if physics.field.shape else [physics.name]


def _checked(output: Any, shape: tuple[int, int], inputs: Array) -> Array:
    """Return what a function gave as a matrix, or refuse it."""
    try:
        found = np.asarray(output.detach() if hasattr(output, "detach") else output, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"its function returned a {type(output).__name__}, which is no array of numbers"
        ) from error
    if found.shape != shape and not (shape[1] == 1 and found.shape == shape[:1]):
        raise InputError(
            f"its function returned the shape {found.shape} for {shape[0]} cells, and must return {shape}"
        )
    if not np.isfinite(found).all():
        if not np.abs(inputs).max() < OVERFLOWING:
            raise ConvergenceError("the solution has blown up")
        raise InputError("its function returned values that are not finite")
    return found.reshape(shape)
