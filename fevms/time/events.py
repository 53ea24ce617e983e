"""The switches and the pulses of the data, found in their formulas before any step is taken.

A step sees its data at its end alone, so no estimate of its error can notice what happened in between.
Interval arithmetic can: it bounds a formula over a whole interval of time, however narrow a feature is.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from ufl import classes as nodes
from ufl.corealg.traversal import unique_post_traversal

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.errors import InputError
from fevms.meshes.extent import bounding_box
from fevms.scales.formula import Expr, Formula
from fevms.scales.samples import Samples

_SAME_TIME, _SAME_ULPS = 1e-12, 64  # Times count as one within this share of a run, or this many floats.
_FIRST_PIECES, _MOST_PIECES, _MOST_BISECTIONS = 64, 50_000, 50
_UNSEEN = 0.02  # the share of its range by which a datum may stray, unseen, between two samples
_BEND = 0.05  # Between two knots, a datum stays within this share of its range from a straight line.
_NOISE = 1e-9  # A change below this share of a value may be round-off.
_SUDDEN = 0.25  # An even step misses a feature whose knots are closer than this share of its width.
_TAIL = 3  # Such a feature reaches so many of these distances further.
# Data that vary in space are watched at these shares of the bounding box, which avoid any symmetry.
_PLACES = (np.arange(1, 6)[None] * np.sqrt([[2], [3], [5]])) % 1

_ORDERINGS = nodes.LT, nodes.LE, nodes.GT, nodes.GE
_PULSE_MAKERS = nodes.Exp, nodes.Tanh, nodes.Erf, nodes.Atan, nodes.Cosh


def time_table(
    t: Expr, times: npt.ArrayLike, values: npt.ArrayLike, *, interpolation: str = "linear"
) -> Expr:
    """Return a table of values in time, such as a measured inflow, as a UFL expression in t.

    Before its first row and after its last, it keeps that row's value. Steps that follow a tolerance land on
    every row. The table is compiled into the form, which takes seconds for some hundreds of rows.

    Args:
        t: The Constant that stands for the time.
        times: The rising times of the rows. A time that is given twice makes a jump.
        values: A number or a vector for each row.
        interpolation: "linear" between the rows, or "constant" from each row to the next.
    """
    if interpolation not in ("linear", "constant"):
        raise InputError(f'this must be "linear" or "constant", got {interpolation!r}', key="interpolation")
    try:
        moments, rows = np.asarray(times, float), np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"a table in time must hold numbers: {error}") from error
    if moments.ndim != 1 or rows.ndim not in (1, 2) or not 1 < len(moments) == len(rows):
        raise InputError("a table in time needs two or more times, and a number or a vector for each")
    if not (np.isfinite(moments).all() and np.isfinite(rows).all()) or (np.diff(moments) < 0).any():
        raise InputError("a table in time must be finite, and its times must not fall")
    if rows.ndim == 2:
        return ufl.as_vector(
            [time_table(t, moments, column, interpolation=interpolation) for column in rows.T]
        )
    gaps = np.diff(moments)
    slopes = np.zeros(len(moments))
    if interpolation == "linear":
        np.divide(np.diff(rows), gaps, out=slopes[:-1], where=gaps > 0)

    def pieces(first: int, last: int) -> Expr:
        """Choose by bisection, to keep the expression shallow. The piece −1 lies before the table."""
        if first == last:
            return (
                float(rows[0])
                if first < 0
                else float(rows[first]) + float(slopes[first]) * (t - float(moments[first]))
            )
        middle = (first + last + 1) // 2
        return ufl.conditional(
            ufl.lt(t, float(moments[middle])), pieces(first, middle - 1), pieces(middle, last)
        )

    return pieces(-1, len(moments) - 1)


@dataclass(frozen=True)
class DataSwitch:
    """A time at which the data change their formula. Unless they `jump` there, they have a kink."""

    time: float
    jumps: bool


class Events:
    """What the data do between two times.

    Args:
        sources: Times at which the data may jump, and forms or expressions in the Constant `time`.

    Attributes:
        margin: Times count as one if they are no further apart than this.
        peaks: The times at which the data are largest.
    """

    def __init__(
        self,
        sources: Sequence[object],
        time: fem.Constant | None,
        start: float,
        end: float,
        domain: mesh.Mesh,
    ) -> None:
        self.margin = max(
            _SAME_TIME * (end - start), _SAME_ULPS * float(np.spacing(max(abs(start), abs(end))))
        )
        self.peaks: list[float] = []
        switches, expressions = _sorted_out(sources)
        if time is None and any(isinstance(each, ufl.core.expr.Expr) for each in sources):
            raise InputError("an expression among the events needs the Constant `time`", key="events")
        search = (
            None
            if time is None or start == end
            else _Search(expressions, time, domain, start, end, self.margin)
        )
        switches += search.switches() if search else []
        self._knots: list[Array] = list(search.passages()) if search else []
        self._times, self._jumps = _merged(switches, self.margin)
        for knots, peak in search.knots(self._times[self._jumps]) if search else ():
            self._knots.append(knots)
            self.peaks.append(peak)

    def switch_at(self, time: float) -> DataSwitch | None:
        """Return the switch at a time, if there is one."""
        index = np.searchsorted(self._times, time - self.margin)
        found = index < len(self._times) and self._times[index] <= time + self.margin
        return DataSwitch(float(self._times[index]), bool(self._jumps[index])) if found else None

    def before(self, time: float) -> float:
        """Return the time of the data for a step that ends at `time`. Those must not have jumped yet."""
        return time - 3 * self.margin if (switch := self.switch_at(time)) and switch.jumps else time

    def after(self, time: float) -> float:
        """Return the time of the data for a run that goes on from `time`."""
        return time + 3 * self.margin if (switch := self.switch_at(time)) and switch.jumps else time

    def next_switch(self, time: float, jumps_only: bool = False) -> float:
        """Return the time of the first switch after this one; infinity if there is none."""
        times = self._times[self._jumps] if jumps_only else self._times
        index = np.searchsorted(times, time + self.margin, "right")
        return float(times[index]) if index < len(times) else np.inf

    def horizon(self, time: float) -> float:
        """Return the latest time that a step from here can reach without passing over a bend of the data."""
        indices = (np.searchsorted(knots, time + self.margin, "right") + 1 for knots in self._knots)
        return float(
            min((k[i] for k, i in zip(self._knots, indices, strict=True) if i < len(k)), default=np.inf)
        )

    def is_sudden(self, start: float, end: float) -> bool:
        """Return whether the data have a feature near a step that is too narrow for its width."""
        for knots in self._knots:
            gaps = np.diff(knots)
            narrow = (gaps > self.margin) & (gaps < _SUDDEN * (end - start))
            if (narrow & (knots[:-1] - _TAIL * gaps < end) & (knots[1:] + _TAIL * gaps > start)).any():
                return True
        return False


def _sorted_out(sources: Iterable[object]) -> tuple[list[DataSwitch], list[Expr]]:
    switches, expressions = [], []
    for source in sources:
        if isinstance(source, Real) and np.isfinite(float(source)):
            switches.append(DataSwitch(float(source), jumps=True))
        elif isinstance(source, ufl.Form):
            expressions += [integral.integrand() for integral in source.integrals()]
        elif isinstance(source, ufl.core.expr.Expr):
            expressions.append(source)
        else:
            raise InputError(f"an event is a finite time or a UFL expression, got {source!r}", key="events")
    return switches, expressions


def _merged(switches: Sequence[DataSwitch], margin: float) -> tuple[Array, npt.NDArray[np.bool_]]:
    """Return the distinct times of some switches, and whether the data jump at each."""
    times: list[float] = []
    jumps: list[bool] = []
    for switch in sorted(switches, key=lambda each: each.time):
        if times and switch.time - times[-1] <= margin:
            jumps[-1] |= switch.jumps
        else:
            times.append(switch.time)
            jumps.append(switch.jumps)
    return np.array(times, float), np.array(jumps, bool)


class _Search:
    """Reads expressions for their parts that depend on the time and on no Function. All ranks do the same."""

    def __init__(
        self,
        expressions: list[Expr],
        time: fem.Constant,
        domain: mesh.Mesh,
        start: float,
        end: float,
        margin: float,
    ) -> None:
        self._expressions, self._time, self._start, self._end, self._margin = (
            expressions,
            time,
            start,
            end,
            margin,
        )
        self._position, self._nowhere = (
            ufl.SpatialCoordinate(domain),
            Samples(domain, np.zeros(1, int), np.zeros((1, 1, 0))),
        )
        low, high = bounding_box(domain)[: domain.geometry.dim].T
        self._places = low[:, None] + (high - low)[:, None] * _PLACES[: len(low)]
        # What each node depends on: "t", "x", or "more" for what cannot be evaluated here.
        self._aliases: set[Expr] = set()
        self._inputs: dict[Expr, frozenset[str]] = {}
        for expression in expressions:
            for node in unique_post_traversal(expression):
                self._inputs[node] = self._inputs_of(node)

    def switches(self) -> list[DataSwitch]:
        """Return the times at which a comparison, an absolute value, a minimum or a maximum turns."""
        found = []
        for node in self._inputs:
            if "t" not in self._inputs[node]:
                continue
            if isinstance(node, nodes.Conditional):
                condition, first, second = node.ufl_operands
                times = [time for each in _comparisons(condition) for time in self._turns(each, {"t"})]
                found += [DataSwitch(time, self._differ(first, second, time)) for time in times]
            elif isinstance(node, nodes.Abs | nodes.MinValue | nodes.MaxValue) and not node.ufl_shape:
                operands = node.ufl_operands
                if all(self._inputs[each] <= {"t"} for each in operands):
                    found += [
                        DataSwitch(time, False) for time in self._turns(ufl.lt(*(*operands, 0)[:2]), {"t"})
                    ]
        return found

    def knots(self, jumps: Array) -> Iterator[tuple[Array, float]]:
        """Yield, for each datum, the corners of a polygon that follows it, and the time of its peak."""
        jumps = jumps[(jumps > self._start) & (jumps < self._end)]
        for formula in self._data():
            sides = np.concatenate([jumps - 2 * self._margin, jumps + 2 * self._margin])
            ends = np.array([self._start + 2 * self._margin, self._end - 2 * self._margin])
            times, values = self._sampled(
                formula, np.union1d(np.linspace(ends[0], ends[1], _FIRST_PIECES + 1), sides)
            )
            ranges = np.ptp(values, axis=0)
            varying = ranges > _NOISE * np.abs(values).max(axis=0)
            if varying.any():
                shares = values[:, varying] / ranges[varying]
                knots = times[_corners(times, shares, np.isin(times, [*ends, *sides]))]
                for side, jump in zip(sides, np.tile(jumps, 2), strict=True):
                    knots[knots == side] = jump
                knots[[0, -1]] = self._start, self._end
                yield np.unique(knots), float(times[np.abs(shares).max(axis=1).argmax()])

    def passages(self) -> Iterator[Array]:
        """Yield, for each front that moves through the domain, the times at which it passes some places."""
        for node in self._inputs:
            if isinstance(node, _ORDERINGS) and (times := self._turns(node, {"t", "x"})):
                yield np.unique(times)

    def _inputs_of(self, node: Expr) -> frozenset[str]:
        if isinstance(node, fem.Constant) and backend.unwrapped(node) is backend.unwrapped(self._time):
            self._aliases.add(node)  # A form that was carried to the fine mesh has a Constant of its own.
            return frozenset({"t"})
        if isinstance(node, ufl.SpatialCoordinate):
            return frozenset({"x"})
        if isinstance(node, nodes.FormArgument | nodes.GeometricQuantity):
            return frozenset({"more"})
        inputs = frozenset().union(*(self._inputs[operand] for operand in node.ufl_operands))
        # A front that moves through the domain has no single time.
        return inputs | {"more"} if isinstance(node, _ORDERINGS) and inputs >= {"t", "x"} else inputs

    def _data(self) -> Iterator[Formula]:
        """Yield the largest scalar parts that can be evaluated, and any pulses inside them."""
        seen: set[Expr] = set()
        pending = [(expression, False) for expression in self._expressions]
        while pending:
            node, is_inside = pending.pop()
            if node in seen or "t" not in self._inputs[node]:
                continue
            seen.add(node)
            is_scalar = not (isinstance(node, nodes.Condition) or node.ufl_shape or node.ufl_free_indices)
            is_wanted = not is_inside or isinstance(node, _PULSE_MAKERS)
            if (
                is_scalar
                and is_wanted
                and "more" not in self._inputs[node]
                and (formula := Formula("", node)).known
            ):
                is_inside = True
                yield formula
            pending += [(operand, is_inside) for operand in node.ufl_operands]

    def _bounds(self, formula: Formula, earliest: Array, latest: Array) -> tuple[Array, Array]:
        """Return bounds of shape (intervals, places)."""
        ranges = dict.fromkeys(self._aliases, (earliest[:, None], latest[:, None]))
        ranges[self._position] = self._places, self._places
        return formula.bounds(ranges, self._nowhere)

    def _turns(self, comparison: Expr, wanted: set[str]) -> list[float]:
        """Return the times at which a comparison changes its outcome, if it has the wanted inputs."""
        operands = comparison.ufl_operands
        inputs = frozenset().union(*(self._inputs.get(each, frozenset()) for each in operands))
        if inputs != wanted or any(each.ufl_free_indices for each in operands):
            return []
        if operands[0] in self._aliases and isinstance(operands[1], nodes.ScalarValue | nodes.Zero):
            return [float(operands[1])]
        if not (formula := Formula("", ufl.conditional(comparison, 1.0, 0.0))).known:
            return []
        edges = np.array([[self._start - self._margin, self._end + self._margin]])
        while len(edges) and np.diff(edges[0]) > self._margin / 16:
            pieces = int(np.clip(_MOST_PIECES // len(edges), 2, _FIRST_PIECES))
            grid = np.linspace(edges[:, 0], edges[:, 1], pieces + 1, axis=1)
            edges = np.column_stack([grid[:, :-1].ravel(), grid[:, 1:].ravel()])
            edges = edges[edges[:, 0] < edges[:, 1]]
            edges = edges[np.not_equal(*self._bounds(formula, *edges.T)).any(axis=1)]
            if len(edges) > _MOST_PIECES // 2:  # the bounds cannot decide, as for sin(t) < sin(t)
                edges = self._turning(formula, edges)
        return [_shortest(first, last, self._margin) for first, last in self._turning(formula, edges)]

    def _turning(self, formula: Formula, edges: Array) -> Array:
        first, last = (self._bounds(formula, times, times)[0] for times in edges.T)
        return edges[(first != last).any(axis=1)]

    def _differ(self, first: Expr, second: Expr, time: float) -> bool:
        """Return whether two branches differ at a time by more than they change nearby, or may do so."""
        if "more" in self._inputs[first] | self._inputs[second] or first.ufl_free_indices:
            return True
        formulas = Formula("", first), Formula("", second)
        if not all(each.known for each in formulas):
            return True
        ends = np.array([time - 4 * self._margin]), np.array([time + 4 * self._margin])
        (low, high), (other_low, other_high) = (self._bounds(each, *ends) for each in formulas)
        slack = _NOISE * np.maximum(np.abs(high), np.abs(other_high))
        return bool(((low > other_high + slack) | (other_low > high + slack)).any())

    def _sampled(self, formula: Formula, times: Array) -> tuple[Array, Array]:
        """Return times between which a datum can do little unseen, and its values there."""
        for _ in range(_MOST_BISECTIONS):
            values = np.nan_to_num(self._bounds(formula, times, times)[0], posinf=0, neginf=0)
            low, high = self._bounds(formula, times[:-1], times[1:])
            allowed = np.maximum(_UNSEEN * np.ptp(values, axis=0), _NOISE * np.abs(values).max(axis=0))
            with np.errstate(all="ignore"):
                doubtful = (high - low > allowed).any(axis=1) & (np.diff(times) > 8 * self._margin)
            if not doubtful.any() or len(times) > _MOST_PIECES:
                break
            times = np.union1d(times, (times[:-1] + times[1:])[doubtful] / 2)
        else:
            values = np.nan_to_num(self._bounds(formula, times, times)[0], posinf=0, neginf=0)
        return times, values


def _comparisons(condition: Expr) -> Iterator[Expr]:
    if isinstance(condition, _ORDERINGS):
        yield condition
    elif isinstance(condition, nodes.AndCondition | nodes.OrCondition | nodes.NotCondition):
        for operand in condition.ufl_operands:
            yield from _comparisons(operand)


def _shortest(earliest: float, latest: float, margin: float) -> float:
    """Return the time with the fewest digits near an interval, which is the one that the user wrote."""
    middle = (earliest + latest) / 2
    rounded = (0.0, *(float(f"{middle:.{digits}g}") for digits in range(1, 18)))
    return next(time for time in rounded if abs(time - middle) <= margin / 2)


def _corners(times: Array, values: Array, chosen: npt.NDArray[np.bool_]) -> npt.NDArray[np.bool_]:
    """Add corners until a polygon follows some columns, by the algorithm of Douglas and Peucker."""
    while True:
        polygon = np.column_stack([np.interp(times, times[chosen], column[chosen]) for column in values.T])
        miss = np.abs(values - polygon).max(axis=1)
        worst = np.maximum.reduceat(miss, np.flatnonzero(chosen))[np.cumsum(chosen) - 1]
        if not (new := np.flatnonzero((miss == worst) & (miss > _BEND))).size:
            return chosen
        chosen[new[np.unique(np.cumsum(chosen)[new], return_index=True)[1]]] = True
