"""The [output] table: what to report, where and when."""

from fevms.case import limits
from fevms.case.model import Output, Point, Time
from fevms.case.reading.boundary import part_names
from fevms.case.reading.tables import KEYS, Entry

# Of a step: times this close to one were meant to be on it.
_ON_STEP = 1e-3


def read_output(section: Entry, dim: int | None, time: Time | None) -> Output:
    """`dim` is None while only a mesh file knows it."""
    table = section.table(KEYS["output"])

    def parts(name: str) -> tuple[str, ...]:
        return part_names(table[name]) if name in table and table[name].value != [] else ()

    return Output(
        probes=_points(table["probes"], dim, limits.PROBES) if "probes" in table else (),
        kernels=_points(table["kernels"], dim, limits.KERNELS) if "kernels" in table else (),
        forces=parts("forces"),
        fluxes=parts("fluxes"),
        steps=_steps(table, time),
        samples=table["samples"].flag() if "samples" in table else False,
    )


def _points(entry: Entry, dim: int | None, limit: int) -> tuple[Point, ...]:
    if isinstance(entry.value, list) and len(entry.value) > limit:
        raise entry.error(f"{len(entry.value):,} points exceed the limit of {limit:,}. Give fewer.")
    points = entry.items()
    if dim != 1 and len(points) in (2, 3) and not any(isinstance(point.value, list) for point in points):
        points = [entry]  # one point without the outer brackets
    return tuple(point.point() for point in points)


def _steps(table: dict[str, Entry], time: Time | None) -> tuple[int, ...] | None:
    given = [table[name] for name in ("times", "every") if name in table]
    if not given:
        return None
    if time is None:
        raise given[0].error("the case is steady. Add [time] with end and steps, or remove this.")
    if len(given) > 1:
        raise given[1].error("times already says when to write. Remove one of them.")
    if "times" in table:
        return tuple(sorted({_nearest_step(item, time) for item in table["times"].items()}))
    steps = range(0, time.steps, table["every"].integer(1, limits.STEPS))
    if len(steps) > limits.FRAMES:
        raise given[0].error(f"this asks for more than {limits.FRAMES:,} sets of fields. Give a larger one.")
    return (*steps, time.steps)


def _nearest_step(entry: Entry, time: Time) -> int:
    steps = entry.number() / time.end * time.steps
    if not -_ON_STEP <= steps <= time.steps + _ON_STEP:
        raise entry.mismatch(f"a time from 0 to the end, {time.end:g}")
    if abs(steps - round(steps)) > _ON_STEP:
        taken = round(steps) / time.steps * time.end
        entry.context.notices.append(f"{entry.key} lies between two steps, so t = {taken:g} is written.")
    return round(steps)
