"""The options of the PETSc solvers: the user's, over the defaults."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

from petsc4py import PETSc

from fevms.errors import InputError, InputWarning, SolverError, warn

type Options = Mapping[str, object]

FACTORIZATIONS = ("lu", "cholesky")
FALLBACK = "fevms_fallback"  # the option that lets a factorization take over if a Krylov method fails
_KRYLOV_DEFAULTS = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-11,
    "ksp_max_it": 2000,
    "ksp_gmres_restart": 100,
    "pc_gamg_aggressive_square_graph": False,  # squaring takes more time and memory than all the rest
}


@dataclass(frozen=True)
class Settings:
    """A user's PETSc options and prefix, and the dimension of the mesh, which decides the ordering."""

    options: Options = field(default_factory=dict)
    prefix: str = "fevms_"
    dimension: int = 2
    preferred: Options = field(default_factory=dict)
    falls_back: bool = False

    @classmethod
    def of(cls, options: Options | None, prefix: str | None, dimension: int = 2) -> Settings:
        """Return the settings for a public call's `petsc_options` and `petsc_options_prefix`."""
        cleaned = {name.lstrip("-"): value for name, value in (options or {}).items()}
        falls_back = str(cleaned.pop(FALLBACK, False)).lower() in ("true", "1")
        return cls(cleaned, prefix or cls.prefix, dimension, falls_back=falls_back)

    def in_dimension(self, dimension: int) -> Settings:
        """Return the same settings for a mesh of this dimension."""
        return replace(self, dimension=dimension)

    def preferring(self, options: Options) -> Settings:
        """Return the same settings with further defaults, which the user's options still override."""
        return replace(self, preferred={**self.preferred, **options})

    def standard(self) -> Settings:
        """Return the settings that no option reaches."""
        return Settings({}, "standard_fevms_", self.dimension)

    @property
    def given(self) -> dict[str, object]:
        """The user's options, given here or in PETSc's database."""
        return {**PETSc.Options(self.prefix).getAll(), **self.options}

    def get(self, name: str, default: str) -> str:
        """Return an option as given here, else in PETSc's database, else the default."""
        default = str(self.preferred.get(name, default))
        return str(self.options.get(name, PETSc.Options(self.prefix).getString(name, default)))

    @property
    def package(self) -> str:
        """The package that factorizes."""
        return self.get("pc_factor_mat_solver_type", _best_package())

    @property
    def method(self) -> str:
        """The solver, in words."""
        if self.direct:
            return f"sparse {self.get('pc_type', 'LU').replace('lu', 'LU')} by {self.package}"
        return f"{self.get('ksp_type', 'gmres')} with pc_type {self.get('pc_type', '')}"

    @property
    def direct(self) -> bool:
        """Whether the matrix is to be factorized."""
        return self.get("pc_type", "lu") in FACTORIZATIONS

    def defaults(self) -> dict[str, object]:
        if not self.direct:
            return {**_KRYLOV_DEFAULTS, **self.preferred}
        chosen: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
        chosen |= {"pc_factor_mat_solver_type": _best_package(), "mat_mumps_icntl_14": 40}
        if self.dimension < 3:
            chosen["mat_mumps_icntl_7"] = 2  # AMF: over twice as fast as the default in 2D
        return {**chosen, **self.preferred}


def _best_package() -> str:
    return "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "superlu_dist"


@contextmanager
def explained(settings: Settings) -> Iterator[None]:
    """Turn PETSc's own errors into ones that name the solver and its options."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__ is not None:  # from a Python callback
            raise error.__cause__ from None
        reason = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        if not settings.options:
            raise SolverError(f"PETSc could not run {settings.method}: {reason}") from error
        raise InputError(
            f"PETSc refused the options {dict(settings.options)}: {reason}. Change them, or drop them."
        ) from error


@contextmanager
def in_database(settings: Settings, overrides: Options, again: bool = False) -> Iterator[None]:
    """Put options into PETSc's database for the time of a set-up, so that none leaks to later solvers.

    Options that a first set-up does not use draw a warning; one that is made `again` reads few of them.
    """
    database = PETSc.Options(settings.prefix)
    before = database.getAll()
    chosen = {**settings.defaults(), **before, **settings.options, **overrides}
    for name, value in chosen.items():
        # A bare option means true, and is the only form that viewers such as ksp_view take.
        database[name] = None if str(value).lower() == "true" else value
    try:
        with explained(settings):
            yield
        ignored = [name for name in settings.options if not database.used(settings.prefix + name)]
        if ignored and not again:
            warn(InputWarning, f"PETSc did not use these options: {', '.join(ignored)}")
    finally:
        for name in chosen:
            del database[name]
        for name, value in before.items():
            database[name] = value


def require_limits(tolerance: float | None, max_iterations: int | None) -> None:
    """Refuse a tolerance or a limit on the steps that makes no sense."""
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, got {tolerance!r}")
    if max_iterations is not None and not (isinstance(max_iterations, Integral) and max_iterations > 0):
        raise InputError(f"max_iterations must be a positive whole number, got {max_iterations!r}")
