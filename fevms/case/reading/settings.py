"""The [time], [coarse], [fine] and [solver] tables: how to solve."""

import re
from collections.abc import Sequence

from fevms.case import limits
from fevms.case.model import Coarse, Fine, SolverSettings, Time
from fevms.case.reading.tables import KEYS, Entry, canonical
from fevms.projectors.registry import PROJECTORS

_METHODS = ("direct", "gmres", "relaxation", "local")
_ONLY_FOR = {"layers": "local", "weight": "relaxation"}
_FLOW_DEFAULT = Coarse(2, "stokes")
_PETSC_PREFIXES = ("ksp_", "pc_", "mat_", "mg_")
_DEFAULT_TOLERANCE = 1e-4
_DEFAULT_REFINE = 2


def listed(words: Sequence[str]) -> str:
    """Choices as they are typed: "a", "b" or "c"."""
    *others, last = (f'"{word}"' for word in words)
    return f"{', '.join(others)} or {last}" if others else last


def read_time(section: Entry) -> Time:
    table = section.table(KEYS["time"])
    section.require(table, end=1, steps=100)
    checkpoint = table["checkpoint"].number("a number of seconds") if "checkpoint" in table else None
    if checkpoint is not None and checkpoint < 0:
        raise table["checkpoint"].mismatch("the seconds between checkpoints, or 0 for one after every step")
    return Time(
        end=table["end"].positive(),
        steps=table["steps"].integer(1, limits.STEPS),
        order=table["order"].integer(2, 3) if "order" in table else Time.order,
        checkpoint=checkpoint,
    )


def read_coarse(section: Entry, flow: bool) -> Coarse:
    table = section.table(KEYS["coarse"])
    default = _FLOW_DEFAULT if flow else Coarse()
    degree = table["degree"].integer(0, limits.COARSE_DEGREE) if "degree" in table else default.degree
    projector = table["projector"].choice(PROJECTORS) if "projector" in table else default.projector
    suitable = [name for name, p in PROJECTORS.items() if ("flow" if flow else "transport") in p.equations]
    if projector not in suitable:
        raise table["projector"].error(
            f"{projector} is not for [{'flow' if flow else 'equation'}]. Give {listed(suitable)}."
        )
    if flow and degree < _FLOW_DEFAULT.degree:
        raise table["degree"].error(
            "this is the velocity's degree, and the pressure's is one less. Give 2 or more."
        )
    if degree < (least := PROJECTORS[projector].least_degree):
        others = [name for name in suitable if PROJECTORS[name].least_degree <= degree]
        raise table["degree"].error(
            f"the space of the {projector} projector has no degree {degree}. Give {least} or more, "
            f"or projector = {listed(others)}."
        )
    return Coarse(degree, projector, table["tolerance"].positive(below=1) if "tolerance" in table else None)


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


def read_solver(section: Entry) -> SolverSettings:
    table = section.table(KEYS["solver"], _PETSC_PREFIXES)
    method = table["method"].choice(_METHODS) if "method" in table else SolverSettings.method
    for name, taker in _ONLY_FOR.items():
        if name in table and method != taker:
            raise table[name].error(
                f'the {method} method does not use it. Remove it, or set method = "{taker}".'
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
