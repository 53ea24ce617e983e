"""The main numbers of a summary, as the table that ends a run."""

from collections.abc import Iterator
from typing import Any

_MOST_PROBES, _MOST_KERNELS = 12, 2
_SCALES = ("resolved", "unresolved", "total", "galerkin")

type _Section = dict[str, Any]


def table(summary: dict[str, Any]) -> str:
    """Return a line for each fact, and then one for each probe and field."""
    sections = {"": summary, **summary.get("fields", {})}
    facts = list(_facts_of_run(summary))
    for name, section in sections.items():
        facts += [(f"{label} {name}".strip(), fact) for label, fact in _facts_of_field(section)]
    width = max(11, *(len(label) for label, _ in facts))
    lines = [f"{label:<{width}} {fact}" for label, fact in facts]
    return "\n".join([*lines, *(_probe_rows(sections) if summary["fine"] else ()), *_model_rows(summary)])


def _facts_of_run(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    fine, dofs, time = summary["fine"], summary["dofs"], summary.get("time")
    if fine is None:
        yield "unknowns", f"{dofs['coarse']:,} coarse. With no fine solve, there is no truth to compare with."
    else:
        space = f"refine {fine['refine']}, degree {fine['degree']}"
        space += ", refined locally" if fine["local"] else ", graded" if fine["grading"] else ""
        yield "unknowns", f"{dofs['coarse']:,} coarse, {dofs['fine']:,} fine ({space})"
    named = {
        name: each["projector"] for name, each in summary.get("fields", {}).items() if "projector" in each
    }
    others = [
        f"{projector} for {name}" for name, projector in named.items() if projector != summary["projector"]
    ]
    yield "projector", ", ".join([summary["projector"], *others])
    iterated = "residuals" in summary and time is None
    yield "method", summary["method"] + (f", {summary['iterations']:,} iterations" if iterated else "")
    if time is not None:
        fact = f"{time['end']:g}, after {time['steps']:,} steps"
        fact += f" to the tolerance {time['tolerance']:g}" if time["tolerance"] and time["steps"] else ""
        yield "time", fact
        if largest := time["largest_estimate"]:
            yield (
                "time error",
                f"{_number(time['estimate'], '.1e')} estimated at the end, {largest:.1e} over the whole run",
            )
    if "coarse" in summary:
        last, tolerance = summary["coarse"]["history"][-1], summary["coarse"]["tolerance"]
        yield "adapted", f"{last['cells']:,} cells, u′ is {last['share']:.1e} of u, tolerance {tolerance:g}"
    if fine and fine["estimate"] is not None:
        in_time = f" ({fine['time_estimate']:.1e} from the time step)" if "time_estimate" in fine else ""
        yield "estimate", f"{fine['estimate']:.1e} relative error{in_time}, tolerance {fine['tolerance']:g}"
    if "truncation" in summary:
        yield "truncation", f"{summary['truncation']:.1e} relative"


def _facts_of_field(section: _Section) -> Iterator[tuple[str, str]]:
    for group, values in section.items():
        # Whatever is one number for each scale: the integral of a scalar, and the equation's quantities.
        if isinstance(values, dict) and group != "errors" and isinstance(values.get("resolved"), float):
            yield group.removeprefix("kinetic_").replace("_", " "), _listing(values, ".10g")
    if "closure" in section:
        yield "drain", f"{_number(section['closure']['drain'], '.6g')} into the fine scales"
    for group, label, preposition in (("fluxes", "flux", "through"), ("forces", "force", "on")):
        for name, value in section.get(group, {}).items():
            yield label, f"{_number(value, '.10g')} {preposition} {name}"
    if errors := {name: value for name, value in section.get("errors", {}).items() if name != "norm"}:
        yield "L2 error", _listing(errors, ".2e")


def _model_rows(summary: dict[str, Any]) -> Iterator[str]:
    """Yield the ranking of the subgrid models and, if nothing else was solved, what each has found."""
    if not (models := summary.get("models")):
        return
    from fevms.models.comparison import ranking

    yield from ["", *ranking(models, None)]
    for name, model in models.items() if summary["fine"] is None else ():
        facts = [
            (f"{label} {field}".strip(), fact)
            for field, section in {"": model, **model.get("fields", {})}.items()
            for label, fact in _facts_of_model(section, summary["probes"]["points"])
        ]
        width = max((len(label) for label, _ in facts), default=0)
        yield from ["", name] if facts else ()
        yield from (f"  {label:<{width}}  {fact}" for label, fact in facts)


def _facts_of_model(section: _Section, points: list[list[float]]) -> Iterator[tuple[str, str]]:
    for name in ("integral", "kinetic_energy", "dissipation", "enstrophy", "exact_error"):
        if isinstance(section.get(name), float):
            yield name.replace("_", " "), _number(section[name], ".10g")
    yield from _facts_of_field({name: section[name] for name in ("fluxes", "forces") if name in section})
    for point, value in zip(points[:_MOST_PROBES], section.get("probes") or (), strict=False):
        yield f"at {', '.join(f'{x:g}' for x in point)}", _number(value, ".6g")


def _probe_rows(sections: dict[str, _Section]) -> list[str]:
    points = sections[""]["probes"]["points"]
    rows = [
        (f"{', '.join(f'{x:g}' for x in point)}{f': {symbol}' if symbol else ''}", values)
        for index, point in enumerate(points[:_MOST_PROBES])
        for name, section in sections.items()
        for symbol, values in _at_probe(section, name, index)
    ]
    if not rows:
        return []
    names = [*_SCALES, *(f"kernel {i + 1}" for i in range(max(len(row) for _, row in rows) - len(_SCALES)))]
    width = max(len(label) for label in ["probe", *(label for label, _ in rows)])
    lines = ["", "probe".ljust(width) + "".join(f"{name:>14}" for name in names)]
    lines += [label.ljust(width) + "".join(f"{_number(v, '.6g'):>14}" for v in row) for label, row in rows]
    more = len(points) - _MOST_PROBES
    return [*lines, f"and {more} more in summary.json"] if more > 0 else lines


def _at_probe(section: _Section, name: str, index: int) -> Iterator[tuple[str, list[Any]]]:
    """Yield the symbol and the values of each component of a field at one probe."""
    if "total" in section["probes"]:
        values = [section["probes"][scale][index] for scale in _SCALES]
        if isinstance(total := section["probes"]["total"][index], list):
            for i, axis in enumerate("xyz"[: len(total)]):
                yield f"{name or 'u'}{axis}", [vector and vector[i] for vector in values]
        else:
            yield (
                name,
                values + [kernel["values"][index] for kernel in section.get("kernels", [])[:_MOST_KERNELS]],
            )
    if "pressure" in section:
        yield "p", [section["pressure"][scale][index] for scale in _SCALES]


def _listing(values: dict[str, Any], style: str) -> str:
    return ", ".join(f"{_number(value, style)} {name}" for name, value in values.items())


def _number(value: float | list[float] | None, style: str) -> str:
    if isinstance(value, list):
        return f"({', '.join(_number(entry, style) for entry in value)})"
    return "none" if value is None else format(value, style)
