"""Checks the coefficients of transport inside the fine cells, and measures the scales that they make."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl

from fevms.algebra.arrays import Array
from fevms.equations.checks import require, sampled
from fevms.equations.terms import Terms
from fevms.parallel import failing_together
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples

_LARGE_PHASE_ERROR = 5e-3


@dataclass(frozen=True)
class Survey:
    """What the samples showed. ν is the diffusion, c the velocity, and r the reaction about the present u.

    Attributes:
        peclet: The largest |c|h/(2νp) of a fine cell, with h and ν taken along the flow.
        damkoehler: The largest h√(|r|/ν)/(2p).
        phase_error: If r is negative, about the radians that a wave loses on its way through the domain.
        negative_reaction: Whether r is negative somewhere.
        negative_diffusion: Whether ν is. Only one that was excused can be.
        symmetric: Whether the operator is.
        diffusion: The mean of ν's eigenvalues over the samples.
    """

    peclet: float
    damkoehler: float
    phase_error: float
    negative_reaction: bool
    negative_diffusion: bool
    symmetric: bool
    diffusion: float

    def doubts(self, refine: int, degree: int, waves: bool) -> list[str]:
        """Why a fine space of this degree, after `refine` halvings, may be too coarse."""

        def remedy(factor: float) -> str:
            more = math.ceil(math.log2(min(factor, 2.0**50)))
            return f"Set refine = {refine + more}, or replace refine and degree by a tolerance."

        numbers = {"Péclet number |c|h/(2νp)": self.peclet, "reaction number h√(r/ν)/(2p)": self.damkoehler}
        doubts = [
            f"the fine cell {name} reaches {value:.3g}, above 1: the fine space can miss layers, and ū and "
            f"u′ would then be wrong. {remedy(value)}"
            for name, value in numbers.items()
            if value > 1
        ]
        if waves and (excess := self.phase_error / _LARGE_PHASE_ERROR) > 1:
            doubts.append(
                f"the negative reaction makes waves, whose phase drifts by up to {self.phase_error:.2g} "
                "radians across the domain on this fine space, and ū and u′ with it. "
                f"{remedy(excess ** (0.5 / degree))}"
            )
        return doubts


def survey(terms: Terms, degree: int, excused: tuple[Expr, ...]) -> Survey:
    """Refuse coefficients that are not finite and a diffusion that is not positive, unless excused."""
    fine, comm = terms.scales.fine, terms.comm
    formulas = {name: each.made_known(fine) for name, each in terms.values.items() if name != "initial"}
    if terms.values["reaction"].uses(terms.state) or terms.values["source"].uses(terms.state):
        formulas["rate"] = _linearized_reaction(terms).made_known(fine)
    diffusion, strict = formulas["diffusion"], not terms.values["diffusion"].uses(*excused)
    largest, sums = np.zeros(7), np.zeros(2)
    with failing_together(comm), np.errstate(all="ignore"):
        for samples, values in sampled(terms.mesh, formulas, excused, unchecked="rate"):
            nu, velocity, rate = (
                values["diffusion"],
                values["velocity"],
                values.get("rate", values["reaction"]),
            )
            least = _least_eigenvalues(nu)
            if strict:
                _require_positive(diffusion, least, samples)
            weakest = (
                least if strict else np.append(least, _least_eigenvalues(diffusion.at(_corners(samples))))
            )
            width = np.ptp(samples.nodes, axis=1).max(axis=0)[:, None] if rate.any() else 0
            decay, waves = (np.sqrt(np.maximum(sign * rate, 0) / least) for sign in (np.sign(rate), -1))
            skew = nu.ndim > 2 and (nu != nu.swapaxes(0, 1)).any()
            found = [_peclet(velocity, nu, samples), width * decay, waves, width * waves, -rate, -weakest]
            found.append(np.array(float(skew or velocity.any())))
            largest = np.maximum(largest, [each[np.isfinite(each)].max(initial=0) for each in found])
            mean = nu if nu.ndim == 2 else np.einsum("ii...", nu) / len(nu)
            sums += np.array([np.nan_to_num(mean, posinf=0).sum(), mean.size])
    comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    comm.Allreduce(MPI.IN_PLACE, sums)
    peclet, damkoehler, wavenumber, per_cell, growth, antidiffusion, skew = largest.tolist()
    phase = wavenumber and wavenumber * _diameter(terms) * _dispersion(per_cell, degree)
    typical = float(sums[0] / sums[1]) if sums[0] > 0 else 1.0
    layers = peclet / degree, damkoehler / (2 * degree)
    return Survey(*layers, phase, growth > 0, antidiffusion > 0, not skew, typical)


def _linearized_reaction(terms: Terms) -> Formula:
    """∂(reaction u − source)/∂u."""
    whole = ufl.variable(terms.state)
    loss = ufl.replace(terms["reaction"] * terms.of(terms.state) - terms["source"], {terms.state: whole})
    slope = ufl.diff(loss, whole)
    return Formula(terms.values["reaction"].name, slope[len(slope) - 1] if slope.ufl_shape else slope)


def _least_eigenvalues(diffusion: Array) -> Array:
    """The weakest diffusion, over all directions, of each sample."""
    if diffusion.ndim == 2:
        return diffusion
    matrices = np.nan_to_num(np.moveaxis(diffusion, (0, 1), (2, 3)), posinf=1e300)
    return np.linalg.eigvalsh(matrices + matrices.swapaxes(2, 3))[..., 0] / 2


def _require_positive(diffusion: Formula, least: Array, samples: Samples) -> None:
    definite = " definite" * bool(diffusion.expression.ufl_shape)
    complaint = f"this is not positive{definite}", "Make it so in the whole domain."
    require(diffusion.name, least > 0, samples, *complaint)
    if not diffusion.uniform:
        corners = _corners(samples)
        require(diffusion.name, ~(_least_eigenvalues(diffusion.at(corners)) < 0), corners, *complaint)


def _corners(samples: Samples) -> Samples:
    """Just inside each vertex, where a change of sign that the other samples miss would show."""
    vertices = basix.geometry(samples.domain.basix_cell())[None]
    return Samples(samples.domain, samples.cells, vertices).toward_middle(1e-6)


def _peclet(velocity: Array, diffusion: Array, samples: Samples) -> Array:
    """|c|h/(2ν) = (the cell's extent in c·x) |c|² / (2 c·νc)."""
    if not velocity.any():
        return np.zeros(1)
    offsets = samples.nodes - samples.nodes[:, :1]
    along = sum(x[..., None] * c for x, c in zip(offsets, velocity, strict=True))
    if diffusion.ndim > 2:
        diffusion = np.einsum("i...,ij...,j...", velocity, diffusion, velocity) / (velocity**2).sum(axis=0)
    return np.ptp(along, axis=0) / (2 * diffusion)


def _dispersion(per_cell: float, degree: int) -> float:
    """The relative error of a wavenumber k at kh = `per_cell`: the leading term of Ainsworth (2004)."""
    factor = math.factorial(degree) / math.factorial(2 * degree)
    return (factor * min(per_cell, 1e3) ** degree) ** 2 / (4 * degree + 2)


def _diameter(terms: Terms) -> float:
    x = terms.scales.coarse.mesh.geometry.x
    bounds = np.array([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
    terms.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return float(np.linalg.norm(bounds.sum(axis=0)))
