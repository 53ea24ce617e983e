"""The [coarse], [fine], [solver] and [output] tables: how to solve, and what to report."""

import re

from fevms.case import limits
from fevms.case.model import Coarse, Fine, Output, Point, SolverSettings
from fevms.case.reading.tables import KEYS, Entry, canonical

_PROJECTORS = ("h10", "l2", "l2-nodal", "energy", "mixed", "quasi")
_DISCONTINUOUS = ("l2", "mixed")
_METHODS = ("direct", "gmres", "relaxation", "local")
_METHODS_TAKING = {
    "layers": ("local",),
    "weight": ("relaxation",),
    "tolerance": ("gmres", "relaxation"),
    "max_iterations": ("gmres", "relaxation"),
}
_PETSC_PREFIXES = ("ksp_", "pc_", "mat_", "mg_")
_DEFAULT_TOLERANCE = 1e-4
_DEFAULT_REFINE = 2


def read_coarse(section: Entry) -> Coarse:
    table = section.table(KEYS["coarse"])
    degree = table["degree"].integer(0, limits.COARSE_DEGREE) if "degree" in table else Coarse.degree
    projector = table["projector"].choice(_PROJECTORS) if "projector" in table else Coarse.projector
    if degree == 0 and projector not in _DISCONTINUOUS:
        raise table["degree"].error(
            f"the {projector} projector has a continuous space, which has no degree 0. Give 1 or more, "
            'or projector = "l2" or "mixed".'
        )
    return Coarse(degree, projector)


def read_fine(section: Entry, coarse: Coarse) -> Fine:
    table = section.table(KEYS["fine"])
    fixed = [name for name in ("refine", "degree") if name in table]
    if not fixed:
        return Fine(
            tolerance=table["tolerance"].positive(below=1) if "tolerance" in table else _DEFAULT_TOLERANCE,
            max_unknowns=table["max_unknowns"].integer(1, limits.UNKNOWNS)
            if "max_unknowns" in table
            else None,
        )
    for name in ("tolerance", "max_unknowns"):
        if name in table:
            raise table[name].error(
                f"this belongs to the search for a fine space, which is already fixed by "
                f"{' and '.join(fixed)}. Give either tolerance, or refine and degree."
            )
    refine = table["refine"].integer(0, limits.REFINE) if "refine" in table else _DEFAULT_REFINE
    if "degree" not in table:
        return Fine(refine, max(coarse.degree, 1) + 1)
    degree = table["degree"].integer(0 if coarse.projector == "mixed" else 1, limits.FINE_DEGREE)
    if degree < coarse.degree:
        raise table["degree"].error(
            f"with degree {degree} the fine space does not contain the coarse one. "
            f"Give at least the coarse degree, {coarse.degree}."
        )
    return Fine(refine, degree)


def read_solver(section: Entry, coarse: Coarse) -> SolverSettings:
    table = section.table(KEYS["solver"], _PETSC_PREFIXES)
    method = table["method"].choice(_METHODS) if "method" in table else SolverSettings.method
    for name, methods in _METHODS_TAKING.items():
        if name in table and method not in methods:
            listed = " or ".join(f'"{taker}"' for taker in methods)
            raise table[name].error(
                f"the {method} method does not use it. Remove it, or set method = {listed}."
            )
    if method == "local" and coarse.projector in _DISCONTINUOUS:
        raise table["method"].error(
            f"local needs a continuous coarse space, and that of {coarse.projector} is not. "
            'Set projector = "quasi", "h10", "l2-nodal" or "energy".'
        )
    if method != "direct" and coarse.projector == "mixed":
        raise table["method"].error(
            f'{method} does not take the mixed projector. Set method = "direct", or another projector.'
        )
    return SolverSettings(
        method,
        layers=table["layers"].integer(1, limits.LAYERS) if "layers" in table else SolverSettings.layers,
        weight=table["weight"].positive() if "weight" in table else None,
        tolerance=table["tolerance"].positive(below=1) if "tolerance" in table else None,
        max_iterations=(
            table["max_iterations"].integer(1, limits.ITERATIONS) if "max_iterations" in table else None
        ),
        petsc_options=_petsc_options(table),
    )


def _petsc_options(table: dict[str, Entry]) -> dict[str, str]:
    pairs = [(name, entry) for name, entry in table.items() if name.startswith(_PETSC_PREFIXES)]
    if "petsc_options" in table:
        pairs += table["petsc_options"].pairs()
    options: dict[str, str] = {}
    for typed, entry in pairs:
        name = canonical(typed).lstrip("_")
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,199}", name):
            raise entry.error("this is not the name of a PETSc option. Write it like ksp_type.")
        if name in options:
            raise entry.error("this PETSc option is given twice. Keep one.")
        if isinstance(entry.value, str):
            options[name] = entry.value.strip()
        elif isinstance(entry.value, bool):
            options[name] = str(entry.value).lower()
        else:
            options[name] = entry.expression("a word in quotes, a number, true or false").text
    return options


def read_output(section: Entry, dim: int | None) -> Output:
    """`dim` is None while only a mesh file knows it."""
    table = section.table(KEYS["output"])
    return Output(
        probes=_points(table["probes"], dim, limits.PROBES) if "probes" in table else (),
        kernels=_points(table["kernels"], dim, limits.KERNELS) if "kernels" in table else (),
    )


def _points(entry: Entry, dim: int | None, limit: int) -> tuple[Point, ...]:
    if isinstance(entry.value, list) and len(entry.value) > limit:
        raise entry.error(f"{len(entry.value):,} points exceed the limit of {limit:,}. Give fewer.")
    points = entry.items()
    if dim != 1 and len(points) in (2, 3) and not any(isinstance(point.value, list) for point in points):
        points = [entry]  # one point without the outer brackets
    for point in points:
        if isinstance(point.value, list) and not 1 <= len(point.value) <= 3:
            raise point.mismatch("one coordinate for each axis of the mesh")
    return tuple(tuple(item.number() for item in point.items()) for point in points)
