"""The main numbers of a summary, as the table that ends a run."""

from typing import Any

_MOST_ROWS = 12


def table(summary: dict[str, Any]) -> str:
    """A line for each fact, and then one for each probe."""
    lines = [f"{name:<11} {fact}" for name, fact in _facts(summary)]
    return "\n".join([*lines, *_probe_rows(summary)])


def _facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    fine, dofs = summary["fine"], summary["dofs"]
    shaping = ", graded" * bool(fine["grading"]) + ", refined locally" * fine["local"]
    space = f"refine {fine['refine']}, degree {fine['degree']}{shaping}"
    iterated = "residuals" in summary and "time" not in summary
    facts = [
        ("unknowns", f"{dofs['coarse']:,} coarse, {dofs['fine']:,} fine ({space})"),
        ("projector", summary["projector"]),
        ("method", summary["method"] + f", {summary['iterations']:,} iterations" * iterated),
    ]
    if "time" in summary:
        facts.append(("time", f"{summary['time']['end']:g}, after {summary['time']['steps']:,} steps"))
    if "kinetic_energy" in summary:
        facts.append(("energy", _listing(summary["kinetic_energy"], ".10g")))
    else:
        facts.append(("integral", _listing(summary["integral"], ".10g")))
    if "closure" in summary:
        facts.append(("drain", f"{_number(summary['closure']['drain'], '.6g')} into the fine scales"))
    for group, label, preposition in (("fluxes", "flux", "through"), ("forces", "force", "on")):
        for name, value in summary.get(group, {}).items():
            facts.append((label, f"{_number(value, '.10g')} {preposition} {name}"))
    if "coarse" in summary:
        last, tolerance = summary["coarse"]["history"][-1], summary["coarse"]["tolerance"]
        facts.append(
            ("adapted", f"{last['cells']:,} cells, u′ is {last['share']:.1e} of u, tolerance {tolerance:g}")
        )
    if fine["estimate"] is not None:
        in_time = f" ({fine['time_estimate']:.1e} from the time step)" if "time_estimate" in fine else ""
        facts.append(
            ("estimate", f"{fine['estimate']:.1e} relative error{in_time}, tolerance {fine['tolerance']:g}")
        )
    if "truncation" in summary:
        facts.append(("truncation", f"{summary['truncation']:.1e} relative"))
    if errors := {name: value for name, value in summary.get("errors", {}).items() if name != "norm"}:
        facts.append(("L2 error", _listing(errors, ".2e")))
    return facts


def _probe_rows(summary: dict[str, Any]) -> list[str]:
    probes = summary["probes"]
    if not probes["points"]:
        return []
    places = [", ".join(f"{x:g}" for x in point) for point in probes["points"][:_MOST_ROWS]]
    names = ["resolved", "unresolved", "total", "galerkin"]
    rows = []
    for row, place in enumerate(places):
        values = [probes[name][row] for name in names]
        if "pressure" not in summary:
            rows.append((place, values + [kernel["values"][row] for kernel in summary["kernels"][:2]]))
            continue
        for i, axis in enumerate("xyz"[: len(probes["points"][0])]):
            rows.append((f"{place}: u{axis}", [vector and vector[i] for vector in values]))
        rows.append((f"{place}: p ", [summary["pressure"][name][row] for name in names]))
    names += [f"kernel {i + 1}" for i in range(len(rows[0][1]) - len(names))]
    width = max(len(label) for label in ["probe", *(label for label, _ in rows)])
    lines = ["", "probe".ljust(width) + "".join(f"{name:>14}" for name in names)]
    lines += [label.ljust(width) + "".join(f"{_number(v, '.6g'):>14}" for v in row) for label, row in rows]
    if more := len(probes["points"]) - len(places):
        lines.append(f"and {more} more in summary.json")
    return lines


def _listing(values: dict[str, Any], style: str) -> str:
    return ", ".join(f"{_number(value, style)} {name}" for name, value in values.items())


def _number(value: float | list[float] | None, style: str) -> str:
    if isinstance(value, list):
        return f"({', '.join(_number(entry, style) for entry in value)})"
    return "none" if value is None else format(value, style)
