"""The tables that say how to solve and what to report: [time], [coarse], [fine], [solver] and others."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from fevms.case import limits
from fevms.case.entries import Entry, canonical
from fevms.case.model import (
    SAME_TIME,
    Coarse,
    Fine,
    Member,
    MeshFile,
    Output,
    Point,
    Shape,
    SolverSettings,
    Time,
    tidy_time,
)
from fevms.case.spelling import listed, shorten
from fevms.equations.base import equation_types
from fevms.projectors.registry import PROJECTORS

_SCHEMES = ("implicit", "split")
_METHODS = ("direct", "gmres", "relaxation", "local", "models")
_ONLY_FOR = {"layers": "local", "weight": "relaxation"}
_PETSC_PREFIXES = ("ksp_", "pc_", "mat_", "mg_")
_DEFAULT_TOLERANCE = 1e-4
_DEFAULT_REFINE = 2
# An output time within this share of a step from one of the even steps was meant to be on it.
_ON_STEP = 1e-3


def read_time(section: Entry) -> Time:
    table = section.table()
    section.require(table, end=1)
    if (end := table["end"].number()) < 0:
        raise table["end"].mismatch("a time above 0, or 0 for the initial state alone")
    if "steps" in table and "tolerance" in table:
        raise table["tolerance"].error("steps already fixes the time steps. Remove one of them.")
    if "steps" in table and end == 0:
        raise table["steps"].error("with end = 0 there are no steps. Remove this, or give a later end.")
    checkpoint = table["checkpoint"].number("a number of seconds") if "checkpoint" in table else None
    if checkpoint is not None and checkpoint < 0:
        raise table["checkpoint"].mismatch("the seconds between checkpoints, or 0 for one after every step")
    return Time(
        end=end,
        steps=table["steps"].integer(1, limits.STEPS) if "steps" in table else None,
        order=table["order"].integer(2, 3) if "order" in table else Time.order,
        checkpoint=checkpoint,
        tolerance=table["tolerance"].positive(below=1) if "tolerance" in table else None,
        scheme=table["scheme"].choice(_SCHEMES) if "scheme" in table else Time.scheme,
    )


def read_start(section: Entry) -> Path:
    """Return the file of fields that a case starts from, which may be named by its folder of results."""
    table = section.table()
    section.require(table, results='"results/first"')
    path = table["results"].path("results/first")
    if not path.is_dir():
        return table["results"].file("results/first")
    if not (path / "fine.pvtu").is_file():
        raise table["results"].error(
            f"{shorten(str(path), 300)} has no fine.pvtu. Run that case to its end, without --summary-only."
        )
    return path / "fine.pvtu"


def read_coarse(table: dict[str, Entry], members: Sequence[Member]) -> Coarse:
    """Return the degree and the tolerance, and check the projector that the members have taken."""
    coupled = len(members) > 1 or members[0].named
    suitable = [name for name in PROJECTORS if any(name in member.kind.projectors() for member in members)]
    suitable = [name for name in suitable if PROJECTORS[name].continuous or not coupled]
    if "projector" in table and (projector := table["projector"].choice(PROJECTORS)) not in suitable:
        users = "coupled fields" if coupled else f"[{members[0].key}]"
        raise table["projector"].error(f"{projector} is not for {users}. Give {listed(suitable)}.")
    paired = any(each.role == "pressure" for member in members for each in member.kind.fields)
    degree = table["degree"].integer(0, limits.COARSE_DEGREE) if "degree" in table else 2 if paired else 1
    if paired and degree < 2:
        raise table["degree"].error(
            "this is the velocity's degree, and the pressure's is one less. Give 2 or more."
        )
    for member in members:
        if degree < (least := PROJECTORS[member.projector].least_degree):
            others = [name for name in suitable if PROJECTORS[name].least_degree <= degree]
            raise table["degree"].error(
                f"the space of the {member.projector} projector has no degree {degree}. Give {least} or more"
                + (f", or projector = {listed(others)}." if others else ".")
            )
    return Coarse(degree, table["tolerance"].positive(below=1) if "tolerance" in table else None)


def read_fine(section: Entry, coarse: Coarse, projector: str) -> Fine:
    table = section.table()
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
    degree = table["degree"].integer(0 if projector == "mixed" else 1, limits.FINE_DEGREE)
    if degree < coarse.degree:
        raise table["degree"].error(
            f"with degree {degree} the fine space does not contain the coarse one. "
            f"Give at least the coarse degree, {coarse.degree}."
        )
    return Fine(refine, degree)


def read_solver(section: Entry) -> SolverSettings:
    table = section.table(prefixes=_PETSC_PREFIXES)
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


def read_output(
    section: Entry, mesh: Shape | MeshFile, time: Time | None, members: Sequence[Member]
) -> Output:
    table = section.table()
    reported = list(dict.fromkeys(member.kind.boundary_output for member in members))
    possible, parts = {kind.boundary_output for kind in equation_types().values()}, {}
    for name, entry in table.items():
        if name in possible and entry.value != []:
            if name not in reported:
                raise entry.error(f"[{members[0].key}] has none. Remove this, or ask for {reported[0]}.")
            parts[name] = entry.part_names()
    for name in table.keys() & {"times", "every", "average_from"}:
        if time is None:
            raise table[name].error("the case is steady. Add [time] with an end, or remove this.")
    if "times" in table and "every" in table:
        raise table["every"].error("times already says when to write. Remove one of them.")
    every = table["every"].integer(1, limits.STEPS) if "every" in table else None
    if every and time and time.steps and time.steps > every * limits.FRAMES:
        raise table["every"].error(
            f"this asks for more than {limits.FRAMES:,} sets of fields. Give a larger one."
        )
    average_from = table["average_from"].number() if "average_from" in table else None
    if time and average_from is not None and not 0 <= average_from < time.end * (1 - SAME_TIME):
        raise table["average_from"].mismatch(f"a time from 0 on and before the end, {time.end:g}")
    on_line = isinstance(mesh, Shape) and len(mesh.axes) == 1
    return Output(
        probes=_points(table["probes"], on_line, limits.PROBES) if "probes" in table else (),
        kernels=_points(table["kernels"], on_line, limits.KERNELS) if "kernels" in table else (),
        parts=parts,
        times=tuple(sorted({_time(t, time) for t in table["times"].items()}))
        if time and "times" in table
        else None,
        every=every,
        samples=table["samples"].flag() if "samples" in table else False,
        spectrum=table["spectrum"].flag() if "spectrum" in table else False,
        average_from=average_from,
    )


def _points(entry: Entry, on_line: bool, limit: int) -> tuple[Point, ...]:
    if isinstance(entry.value, list) and len(entry.value) > limit:
        raise entry.error(f"{len(entry.value):,} points exceed the limit of {limit:,}. Give fewer.")
    points = entry.items()
    if not on_line and len(points) in (2, 3) and not any(isinstance(point.value, list) for point in points):
        points = [entry]  # one point without the outer brackets
    return tuple(point.point() for point in points)


def _time(entry: Entry, time: Time) -> float:
    """Return an output time. Even steps cannot land on it, so with those it is the nearest step's."""
    asked = entry.number()
    slack = time.end * (_ON_STEP / time.steps if time.steps else SAME_TIME)
    if not -slack <= asked <= time.end + slack:
        raise entry.mismatch(f"a time from 0 to the end, {time.end:g}")
    if time.steps is None:
        return min(max(asked, 0.0), time.end)
    taken = tidy_time(round(asked / time.end * time.steps) / time.steps * time.end)
    if abs(taken - asked) > slack:
        entry.context.notices.append(f"{entry.key} lies between two steps, so t = {taken:g} is written.")
    return asked if math.isclose(asked, taken, rel_tol=SAME_TIME) else taken
