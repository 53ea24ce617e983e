"""Every PETSc solver of fevms is made, configured and checked here."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fevms.algebra.arrays import Array
from fevms.algebra.layout import Layout
from fevms.algebra.options import FACTORIZATIONS, Settings, in_database
from fevms.errors import SingularError, SolverError

_MUMPS_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")}


class PetscSolver:
    """A KSP that acts on arrays and raises SolverError unless it has solved the system.

    Args:
        matrix: The system's matrix, or the one to precondition with if `operator` is given.
        operator: A matrix-free operator to solve with instead.
    """

    def __init__(self, matrix: PETSc.Mat, settings: Settings, operator: PETSc.Mat | None = None) -> None:
        PETSc.garbage_cleanup(matrix.comm)  # under MPI, earlier solvers are freed only here
        self._direct = settings.direct
        self._operator = matrix if operator is None else operator
        self._solution, self._load = matrix.createVecs()
        self._empty = matrix.getSize()[0] == 0
        if self._empty:
            return
        if matrix.getInfo()["nz_used"] == 0:
            raise SingularError("the matrix is zero")
        for workspace in (None, 200, 1000):
            retry = {} if workspace is None else {"mat_mumps_icntl_14": workspace}
            with in_database(settings, retry):
                self._ksp = PETSc.KSP().create(matrix.comm)
                self._ksp.setOptionsPrefix(settings.prefix)
                self._ksp.setOperators(self._operator, matrix)
                self._ksp.setFromOptions()
                self._ksp.setUp()
                self._ksp.setUpOnBlocks()
            if not self._short_of_workspace():
                break
        failure, reasons = self._ksp.pc.getFailedReason(), PETSc.PC.FailedReason
        # Zero pivots are put off, so they can use up any workspace.
        if (
            failure in (reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT)
            or self._short_of_workspace()
        ):
            raise SingularError("the matrix is singular: its factorization broke down")
        if failure == reasons.FACTOR_OUTMEMORY:
            raise SolverError("the factorization ran out of memory. Use a smaller fine space.")
        if failure != reasons.NOERROR:
            raise SolverError(f"{self._name()} could not be set up: PCFailedReason {failure}")

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """Solve for each column of b."""
        if self._empty:
            return b.copy()
        if self._direct and b.shape[1] > 1:
            return self._solve_together(b, transpose)
        x = np.empty_like(b)
        for column in range(b.shape[1]):
            self._load.array_w[:] = b[:, column]
            (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._load, self._solution)
            self._require_convergence()
            if not self._direct:
                self._require_small_residual(transpose)
            x[:, column] = self._solution.array_r
        return x

    def _solve_together(self, b: Array, transpose: bool) -> Array:
        sizes = self._load.getSizes(), (PETSc.DECIDE, b.shape[1])
        load, solution = (PETSc.Mat().createDense(sizes, comm=self._load.comm) for _ in range(2))
        load.getDenseArray()[:] = b
        load.assemble()
        solution.assemble()
        (self._ksp.matSolveTranspose if transpose else self._ksp.matSolve)(load, solution)
        self._require_convergence()
        x = np.array(solution.getDenseArray(), order="C")
        load.destroy()
        solution.destroy()
        return x

    def _short_of_workspace(self) -> bool:
        pc = self._ksp.pc
        if pc.getType() not in FACTORIZATIONS or pc.getFactorSolverType() != "mumps":
            return False
        return pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_WORKSPACE

    def _require_convergence(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise SolverError(
                f"{self._name()} stopped with {_REASONS.get(reason, reason)} after "
                f"{self._ksp.getIterationNumber()} iterations. Change the PETSc options, or drop them."
            )

    def _require_small_residual(self, transpose: bool) -> None:
        """PETSc's own test can pass on a preconditioned residual, or be skipped by the options."""
        residual = self._load.duplicate()
        (self._operator.multTranspose if transpose else self._operator.mult)(self._solution, residual)
        residual.axpy(-1, self._load)
        missed, size = residual.norm(), self._load.norm()
        residual.destroy()
        if not missed <= min(1e-2, max(1e-6, 1e3 * self._ksp.rtol)) * size:
            raise SolverError(
                f"{self._name()} left a relative residual of {missed / size:.1e}. "
                "Lower ksp_rtol, or change the other PETSc options."
            )

    def _name(self) -> str:
        return f"the PETSc solver {self._ksp.getType()} with {self._ksp.pc.getType()}"


class _Action:
    """The context of a matrix-free PETSc matrix."""

    def __init__(self, apply: Callable[[Array, bool], Array]) -> None:
        # PETSc loses track of the objects that a context frees during a clean-up, so this holds none.
        self._apply = weakref.proxy(apply)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._apply(x.array_r[:, None], False)[:, 0]

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._apply(x.array_r[:, None], True)[:, 0]


def matrix_free(layout: Layout, apply: Callable[[Array, bool], Array]) -> PETSc.Mat:
    """A square PETSc matrix whose action on x is apply(x, transpose). The caller keeps `apply` alive."""
    size = layout.owned, layout.size
    return PETSc.Mat().createPython((size, size), _Action(apply), comm=layout.comm).setUp()


@dataclass(frozen=True)
class GmresRun:
    """What GMRES reached: the iterate, the residual norms from step 0 on, and the Ritz values."""

    solution: Array
    residuals: Array
    ritz_values: np.ndarray
    converged: bool


def gmres(
    layout: Layout, apply: Callable[[Array], Array], b: Array, tolerance: float, steps: int, restart: int
) -> GmresRun:
    """Run PETSc's GMRES, without a preconditioner, on a linear map. The caller judges the outcome."""

    def action(x: Array, _: bool) -> Array:
        return apply(x)

    operator = matrix_free(layout, action)
    solution, load = operator.createVecs()
    load.array_w[:] = b[:, 0]
    # Classical Gram-Schmidt stalls on a long basis.
    settings = Settings({"pc_type": "none", "ksp_gmres_modifiedgramschmidt": True}, "fevms_fixed_point_")
    ksp = PETSc.KSP().create(layout.comm)
    with in_database(settings, {"ksp_gmres_restart": min(steps, restart), "ksp_max_it": steps}):
        ksp.setOptionsPrefix(settings.prefix)
        ksp.setOperators(operator)
        ksp.setFromOptions()
    ksp.setTolerances(rtol=tolerance, atol=0.0)
    ksp.setConvergenceHistory(steps + steps // restart + 2)
    ksp.setComputeEigenvalues(True)
    ksp.solve(load, solution)
    converged = ksp.getConvergedReason() > 0 or load.norm() == 0
    run = GmresRun(
        solution.array_r[:, None].copy(), ksp.getConvergenceHistory(), ksp.computeEigenvalues(), converged
    )
    ksp.destroy()
    return run
