"""A PETSc solver for an assembled matrix, which is configured by `Settings` and checks its own results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fevms import report
from fevms.algebra.arrays import Array, Mask
from fevms.algebra.options import FACTORIZATIONS, Settings, explained, in_database
from fevms.algebra.verify import ResidualCheck
from fevms.errors import SingularError, SolverError
from fevms.parallel import anywhere

_MUMPS_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")}
_CAN_TRANSPOSE = ("mumps", "petsc")  # SuperLU_DIST, for one, returns the forward solution and no error


@dataclass
class Analysis:
    """The last solver of a series of matrices. The next one with its pattern takes over its ordering."""

    last: PetscSolver | None = None


class PetscSolver:
    """A KSP that acts on arrays and raises SolverError unless it has solved the system.

    Args:
        matrix: The system's matrix, or the one to precondition with if `operator` is given.
        operator: Another matrix to solve with, which may be matrix-free.
        fields: The owned unknowns of each field, by name.
        analysis: For a factorization; `matrix` is then given away.

    Attributes:
        reused: Whether the symbolic factorization of an earlier matrix serves this one.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        settings: Settings,
        operator: PETSc.Mat | None = None,
        fields: Mapping[str, Mask] | None = None,
        analysis: Analysis | None = None,
    ) -> None:
        PETSc.garbage_cleanup(matrix.comm)  # under MPI, earlier solvers are freed only here
        self._matrix, self._operator, self._settings = matrix, operator, settings
        self._fields, self._direct, self._chosen = fields or {}, settings.direct, (settings.given, settings)
        self._solution, self._load = matrix.createVecs()
        self._ksp, self.reused = PETSc.KSP(), False
        self._transposed: PetscSolver | None = None
        self._lacks_transpose = self._direct and settings.package not in _CAN_TRANSPOSE
        self._empty = matrix.getSize()[0] == 0
        if self._empty:
            return
        if matrix.norm(PETSc.NormType.INFINITY) == 0:
            raise SingularError("the matrix is zero")
        if analysis is not None and analysis.last is not None:
            self.reused, analysis.last = self._take_over(analysis.last), None
        self._set_up()
        if analysis is not None:
            analysis.last = self
        if not self._direct:
            self._residuals = ResidualCheck(self._ksp.getOperators()[0], self._fields)

    def _take_over(self, other: PetscSolver) -> bool:
        """Move into another solver's KSP. That one keeps its values, and starts afresh if used again."""
        patterns = zip(self._matrix.getValuesCSR()[:2], other._matrix.getValuesCSR()[:2], strict=True)
        alike = self._chosen == other._chosen and all(np.array_equal(*pair) for pair in patterns)
        if anywhere(self._matrix.comm.tompi4py(), not alike):
            return False
        kept = other._matrix.copy()
        self._matrix.copy(other._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix, self._ksp, other._matrix, other._ksp = other._matrix, other._ksp, kept, PETSc.KSP()
        return True

    def _set_up(self) -> None:
        for workspace in (None, 200, 1000):
            with in_database(
                self._settings, {"mat_mumps_icntl_14": workspace} if workspace else {}, bool(self._ksp)
            ):
                if workspace or not self._ksp:
                    self._ksp = self._new_ksp()
                self._ksp.setUp()
                self._ksp.setUpOnBlocks()
            if not self._short_of_workspace():
                break
        failure, reasons = self._ksp.pc.getFailedReason(), PETSc.PC.FailedReason
        # Zero pivots are put off, so they can use up any workspace.
        zero_pivot = failure in (reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT)
        if self._direct and (zero_pivot or self._short_of_workspace()):
            raise SingularError("the matrix is singular: its factorization broke down")
        if failure == reasons.FACTOR_OUTMEMORY:
            raise SolverError("the factorization ran out of memory. Use a smaller fine space.")
        if anywhere(self._matrix.comm.tompi4py(), failure != reasons.NOERROR):
            code = f" (MUMPS error {self._mumps_error()})" if self._mumps_error() else ""
            raise SolverError(
                f"{self._name()} could not be set up for this matrix{code}. "
                "Change pc_type, or drop the options."
            )

    def _new_ksp(self) -> PETSc.KSP:
        matrix = self._matrix
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self._settings.prefix)
        ksp.setOperators(self._operator or matrix, matrix)
        ksp.setFromOptions()
        for name, mask in self._fields.items() if ksp.pc.getType() == "fieldsplit" else ():
            rows = (matrix.getOwnershipRange()[0] + np.flatnonzero(mask)).astype(PETSc.IntType)
            ksp.pc.setFieldSplitIS((name, PETSc.IS().createGeneral(rows, comm=matrix.comm)))
        return ksp

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """Solve for each column of b."""
        if self._empty or not b.shape[1]:
            return b.copy()
        if transpose and self._lacks_transpose:
            if self._transposed is None:
                self._transposed = PetscSolver(self._matrix.transpose(PETSc.Mat()), self._settings)
            return self._transposed.solve(b)
        if not self._ksp:
            self._set_up()
        with explained(self._settings):
            if self._direct and b.shape[1] > 1:
                return self._solve_together(b, transpose)
            x = np.empty_like(b)
            for column in range(b.shape[1]):
                self._load.array_w[:] = b[:, column]
                (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._load, self._solution)
                self._require_convergence()
                if not self._direct:
                    self._residuals.require_small(
                        self._solution, self._load, transpose, self._ksp.rtol, self._name()
                    )
                    report.count("Krylov steps", self._ksp.getIterationNumber())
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
        return self._mumps_error() in _MUMPS_OUT_OF_WORKSPACE

    def _mumps_error(self) -> int:
        pc = self._ksp.pc
        if pc.getType() not in FACTORIZATIONS or pc.getFactorSolverType() != "mumps":
            return 0
        return int(pc.getFactorMatrix().getMumpsInfog(1))

    def _require_convergence(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise SolverError(
                f"{self._name()} stopped with {_REASONS.get(reason, reason)} after "
                f"{self._ksp.getIterationNumber()} iterations. Change the PETSc options, or drop them."
            )

    def _name(self) -> str:
        return f"the PETSc solver {self._ksp.getType()} with {self._ksp.pc.getType()}"
