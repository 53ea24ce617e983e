"""Tells from the coefficients, or from a flow's own velocity, whether the fine space resolves an equation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np

from fevms.algebra.arrays import Array, Mask
from fevms.equations.checks import inside_cells, least_eigenvalues
from fevms.equations.terms import Terms
from fevms.errors import FevmsWarning, ResolutionWarning
from fevms.meshes.extent import bounding_box
from fevms.parallel import anywhere
from fevms.scales.formula import Expr, Formula
from fevms.scales.geometry import facet_normals
from fevms.scales.samples import Samples, sides_of

_LARGE_PHASE_ERROR = 5e-3  # radians, and so about the relative error of a wave
# Roughness times degree. At this value, driven cavities of degree 2 and 4 are off by about 1 % in L²: by
# less with a smooth lid, and by up to 3 % with one that jumps at the corners.
_UNRESOLVED = 0.01
# The Reynolds number of an inflow under a given traction. A disturbed channel flow held at 20 on every mesh
# that was tried, and blew up from 50 on the coarsest and from 400 on one with 16 times as many cells.
# The vortices behind Schäfer and Turek's cylinder draw 34 through its outlet, without harm.
STRONG_INFLOW = 40
# The least |div u|/|∇u| and h|div u|/|u|, in the mean, of a velocity that is mostly error. Still water that
# an error stirs had 0.37 to 0.9 and 2.3 to 5, and a vortex on far too few cells 0.23 and 0.33.
_OF_GRADIENT, _OF_SPEED = 0.3, 1.5
_AT_REST = 1e-11  # Stresses below this share of the pressure are its round-off.
_MOST_POINTS = 8000  # on a rank, which tell a mean well enough


@dataclass(frozen=True)
class Diagnosis:
    """What the fine cells showed of an equation.

    Attributes:
        peclet: The largest Péclet number |c|h/(2νp) of a fine cell.
        warnings: The reasons why the fine space may be too coarse.
        symmetric: Whether the operator is known to be symmetric.
        indefinite: Whether a negative reaction may make it indefinite.
    """

    peclet: float = 0.0
    warnings: Sequence[FevmsWarning] = ()
    symmetric: bool = False
    indefinite: bool = False


def diagnose_transport(terms: Terms, diffusion: Expr, velocity: Expr, reaction: Expr) -> Diagnosis:
    """Measure the layers and waves that these coefficients make against the fine cells.

    Args:
        reaction: The reaction, linearized about the present solution.
    """
    degree = max(terms.field.element.embedded_superdegree, 1)
    formulas = [Formula("", each).made_known(terms.scales.fine) for each in (diffusion, velocity, reaction)]
    largest = np.zeros(6)
    with np.errstate(all="ignore"):
        for samples in inside_cells(terms.mesh, formulas):
            c, rate = formulas[1].at(samples), formulas[2].at(samples)
            if not (c.any() or rate.any() or diffusion.ufl_shape):
                continue
            nu = formulas[0].at(samples)
            width = np.ptp(samples.nodes, axis=1).max(axis=0)[:, None] if rate.any() else 0
            ratio = rate / least_eigenvalues(nu)
            decay, waves = np.sqrt(np.abs(ratio)), np.sqrt(np.maximum(-ratio, 0))
            is_skew = np.array(float(c.any() or (nu.ndim > 2 and (nu != nu.swapaxes(0, 1)).any())))
            found = [_peclet(c, nu, samples), width * decay, waves, width * waves, -rate, is_skew]
            largest = np.maximum(largest, [each[np.isfinite(each)].max(initial=0) for each in found])
    terms.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    peclet, damkoehler, wavenumber, per_cell, growth, skew = largest.tolist()

    numbers = {
        "Péclet number |c|h/(2νp)": peclet / degree,
        "reaction number h√(r/ν)/(2p)": damkoehler / (2 * degree),
    }
    of_field = f" of {terms.field.name}" if terms.field.named else ""
    warnings = [
        ResolutionWarning(
            f"the fine cell {name}{of_field} reaches {value:.3g}, above 1: the fine space can miss layers, "
            f"and ū and u′ would then be wrong. {_remedy(terms, value)}",
            topic=name + of_field,
            severity=value,
        )
        for name, value in numbers.items()
        if value > 1
    ]
    # A reaction that depends on the solution grows it toward another state, and makes no waves.
    if wavenumber and not any(formula.uses(terms.state) for formula in terms.formulas()):
        diameter = np.linalg.norm(np.ptp(bounding_box(terms.scales.coarse.mesh), axis=1))
        phase = float(wavenumber * diameter * _dispersion(per_cell, degree))
        if phase > _LARGE_PHASE_ERROR:
            remedy = _remedy(terms, (phase / _LARGE_PHASE_ERROR) ** (0.5 / degree))
            message = (
                f"the negative reaction{of_field} makes waves, whose phase drifts by up to {phase:.2g} "
                f"radians across the domain on this fine space, and ū and u′ with it. {remedy}"
            )
            warnings.append(ResolutionWarning(message, topic=f"phase{of_field}", severity=phase))
    return Diagnosis(peclet / degree, warnings, not skew, growth > 0)


def diagnose_flow(terms: Terms, viscosity: Formula) -> Diagnosis:
    """Measure the share of the velocity in the highest degree of the cells whose Péclet number is above 1.

    A flow that is smooth on the scale of the cells has little there, however fast it is.
    """
    element, viscosity = terms.field.element, viscosity.made_known(terms.scales.fine)
    highest, peclet, sums = _highest_degree(element), 0.0, np.zeros(2)
    with np.errstate(all="ignore"):
        for samples in inside_cells(terms.mesh, [viscosity]):
            u, extents = terms.field.nodal_values(terms.state, samples.cells), np.ptp(samples.nodes, axis=1)
            speed, wiggle = (np.sqrt((each**2).sum(axis=1).mean(axis=1)) for each in (u, u @ highest.T))
            least = viscosity.at(samples).min(axis=1)
            numbers = np.nan_to_num(speed * extents.max(axis=0) / (2 * element.degree * least), posinf=0)
            peclet = max(peclet, numbers.max())
            sums += np.array([wiggle * (numbers > 1), speed]) @ extents.prod(axis=0)
    rough, whole = terms.comm.allreduce(sums)
    peclet, roughness = float(terms.comm.allreduce(peclet, MPI.MAX)), float(rough / whole) if whole else 0.0
    if roughness * element.degree <= _UNRESOLVED:
        return Diagnosis(peclet)
    refine = terms.scales.nesting.refinement.halvings + 1
    message = (
        f"the fine space is too coarse for this flow: the cell Péclet number |u|h/(2νp) reaches "
        f"{peclet:.3g}, and {roughness:.1%} of the velocity wiggles at the scale of the fine cells. Set "
        f"refine = {refine} or more, raise the degree, or give a tolerance."
    )
    return Diagnosis(peclet, [ResolutionWarning(message, topic="rough flow", severity=peclet)])


def spurious_velocity(terms: Terms) -> list[FevmsWarning]:
    """Return a warning if a flow's velocity is mostly error, which its divergence gives away.

    Taylor–Hood pairs are not pressure-robust: what the pressure cannot balance of a gradient force drives a
    velocity, in proportion to 1/ν.
    """
    (velocity, pressure), domain = terms.fields[:2], terms.mesh
    points, weights = basix.make_quadrature(domain.basix_cell(), 2 * velocity.element.degree)
    owned, sums = domain.topology.index_map(domain.topology.dim).size_local, np.zeros(6)
    if owned:
        cells = np.linspace(0, owned - 1, min(owned, math.ceil(_MOST_POINTS / len(points)))).astype(int)
        samples, table = Samples(domain, cells, points[None]), velocity.element.tabulate(1, points)[..., 0]
        found = np.tensordot(velocity.nodal_values(terms.state, cells), table, (2, 2)).transpose(0, 3, 1, 2)
        gradient = found[..., 1:] @ np.linalg.inv(samples.jacobians)
        volumes = np.abs(np.linalg.det(samples.jacobians)) * weights * owned / len(cells)
        divergence = np.abs(np.trace(gradient, axis1=2, axis2=3))
        measures = (
            divergence,
            divergence * np.ptp(samples.nodes, axis=1).max(axis=0)[:, None],
            np.linalg.norm(gradient, axis=(2, 3)),
            np.linalg.norm(found[..., 0], axis=2),
            np.abs(pressure.nodal_values(terms.state, cells)).max(axis=2),
            1,
        )
        sums = np.array([(each * volumes).sum() for each in measures])
    sums = terms.comm.allreduce(sums)
    div, per_cell, grad, speed, p = (sums[:-1] / sums[-1]).tolist()
    if not (div > _OF_GRADIENT * grad and per_cell > _OF_SPEED * speed):
        return []
    if terms.typical("viscosity") * grad + speed**2 <= _AT_REST * p:
        return []
    message = (
        f"the velocity, of about {speed:.2g}, is mostly error: |div u| is {div / grad:.0%} of |∇u|. A force "
        "that the fine pressure cannot balance drives such a flow, the more so at a low viscosity. Subtract "
        "from the force its part that is a gradient, such as the hydrostatic one, or raise refine or degree."
    )
    return [ResolutionWarning(message, topic="spurious velocity", severity=speed)]


def inflow_number(terms: Terms, among: Mask) -> float:
    """Return the Reynolds or Péclet number, by mean speed and width, of what enters through coarse facets."""
    field, domain, top = terms.field, terms.mesh, terms.mesh.topology.dim
    if field.velocity is None or not anywhere(terms.comm, among.any()):
        return 0.0
    facets, sums = terms.shared.tags_within(among).indices, np.zeros(2)
    facets = facets[facets < domain.topology.index_map(top - 1).size_local]
    c, nu = (Formula("", each).made_known(terms.scales.fine) for each in (field.velocity, field.diffusivity))
    if len(facets):
        corners = Samples.of_facets(domain, facets)
        edges, inside = corners.x[..., 1:top] - corners.x[..., :1], corners.toward_middle(0.5)
        areas = np.sqrt(np.linalg.det(np.einsum("dci,dcj->cij", edges, edges)))
        areas /= 2 if corners.shape[1] == 3 else 1
        inflow = -np.einsum("dcp,cd->cp", c.at(inside), facet_normals(domain, *sides_of(domain, facets))[0])
        with np.errstate(all="ignore"):
            sums = (
                np.mean([np.maximum(inflow, 0) / least_eigenvalues(nu.at(inside)), inflow > 0], axis=2)
                @ areas
            )
    rate, area = terms.comm.allreduce(np.nan_to_num(sums, posinf=0))
    return float(rate / area ** ((top - 2) / (top - 1))) if area else 0.0


def _remedy(terms: Terms, factor: float) -> str:
    refine = terms.scales.nesting.refinement.halvings + math.ceil(math.log2(min(factor, 2.0**50)))
    return f"Set refine = {refine}, or replace refine and degree by a tolerance."


def _peclet(velocity: Array, diffusion: Array, samples: Samples) -> Array:
    """Return |c|h/(2ν) along the flow, which is (the cell's extent in c·x) |c|² / (2 c·νc)."""
    if not velocity.any():
        return np.zeros(1)
    offsets = samples.nodes - samples.nodes[:, :1]
    along = sum(x[..., None] * c for x, c in zip(offsets, velocity, strict=True))
    if diffusion.ndim > 2:
        diffusion = np.einsum("i...,ij...,j...", velocity, diffusion, velocity) / (velocity**2).sum(axis=0)
    return np.ptp(along, axis=0) / (2 * diffusion)


def _dispersion(per_cell: float, degree: int) -> float:
    """Return the relative error of a wavenumber k at kh = `per_cell`, by Ainsworth's (2004) leading term."""
    factor = math.factorial(degree) / math.factorial(2 * degree)
    return (factor * min(per_cell, 1e3) ** degree) ** 2 / (4 * degree + 2)


def _highest_degree(element: basix.finite_element.FiniteElement) -> np.ndarray:
    """Return the matrix that takes nodal values to what one degree less cannot fit of them."""
    lower = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, element.cell_type, element.degree - 1, element.points
    ).T
    return np.eye(len(lower)) - lower @ np.linalg.pinv(lower)
