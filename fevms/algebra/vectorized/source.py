"""Writes the C kernel of a form's cell integrals.

For a few cells at once, the kernel takes the fields to the quadrature points, works out there the factor of
each value and derivative of the arguments, and sums those against the bases. On boxes the first and the last
of these go axis by axis (sum factorization); on simplices they are products with the tabulated basis.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import ufl

from fevms.algebra.arrays import Array, Indices
from fevms.algebra.identical import Pattern
from fevms.algebra.vectorized.bases import BOXES, Component, Derivative, Rule, Unsupported, default_rule
from fevms.algebra.vectorized.graph import Graph, Scalar, Translator, ancestors

type Terms = dict[tuple[Scalar, ...], Scalar]  # the factor of each combination of the arguments' leaves

_MOST_SUMS = 12  # at once, of the 16 vector registers that a processor has at least
_CONDITIONS = ("<", ">", "<=", ">=", "==", "!=", "&", "|", "~")
_KERNEL = """
typedef struct {{ {arrays} }} Work;

int kernel(int64_t count, const int32_t *listed, const Source *sources, const double *constants,
           const Source *target) {{
    Work *restrict w = aligned_alloc(sizeof(vec), sizeof(Work));
    if (!w) return 1;
    for (int64_t first = 0; first < count; first += LANES) {{
        int used = count - first < LANES ? count - first : LANES;
        int64_t cells[LANES];
        EACH_LANE cells[l] = listed[first + (l < used ? l : 0)];
{body}
    }}
    free(w);
    return 0;
}}
"""


def kernel_source(form: ufl.Form, affine: Pattern | None) -> str:
    """Return the C text for a form whose integrals are all over every cell, or raise `Unsupported`."""
    writer = _Writer()
    for rule, terms in _terms_by_rule(form, affine).items():
        writer.add(rule, terms)
    return writer.text()


def _terms_by_rule(form: ufl.Form, affine: Pattern | None) -> dict[Rule, Terms]:
    """Factorize the integrands. A polynomial takes the smallest rule that gives the same integral."""
    if ufl.algorithms.extract_type(form, ufl.classes.QuadratureWeight):
        raise Unsupported("the quadrature weight")
    # With these settings the terms are grouped, and their degrees estimated, as by FFCx.
    data = ufl.algorithms.compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(ufl.classes.Jacobian,),
        do_append_everywhere_integrals=False,
    )
    graph, cell = Graph(), form.ufl_domains()[0].ufl_coordinate_element().cell_type
    translator, found = Translator(graph, form, affine), defaultdict[Rule, Terms](dict)
    for integral in (each for group in data.integral_data for each in group.integrals):
        terms: Terms = {(): translator.scalar(integral.integrand())}
        for number in range(len(form.arguments())):
            terms = {(*at, leaf): f for at in terms for leaf, f in graph.factors(terms[at], number).items()}
        degrees = {
            at: terms[at].degree + sum(leaf.data[1].degree(leaf.data[2]) for leaf in at) for at in terms
        }
        stated, custom = _stated_rule(integral)
        for at, factor in terms.items():
            # On boxes, one more pass to the points would cost more than a smaller rule saves.
            degree = int(min(stated, max(degrees.values()) if cell in BOXES else degrees[at]))
            own = found[custom or default_rule(cell, degree | 1 if cell in BOXES else degree)]
            own[at] = graph.sum([own.get(at, graph.zero), factor])
    return found


def _stated_rule(integral: ufl.Integral) -> tuple[int, Rule | None]:
    """Return the degree of an integral's quadrature, and the rule of its quadrature element if it has one."""
    metadata, elements = integral.metadata(), ufl.algorithms.extract_elements(integral)
    if metadata.get("quadrature_rule", "default") != "default":
        raise Unsupported("a quadrature rule other than the default")
    rules = [Rule(*element.custom_quadrature()) for element in elements if element.has_custom_quadrature]
    if not all(np.array_equal(rule.points, rules[0].points) for rule in rules):
        raise Unsupported("quadrature elements with different points")
    degree = metadata.get("quadrature_degree", -1)
    return degree if degree >= 0 else np.max(metadata["estimated_polynomial_degree"]), next(iter(rules), None)


class _Writer:
    """Collects the tables, the work arrays and the statements of one kernel."""

    def __init__(self) -> None:
        self._head = [Path(__file__).with_name("lanes.h").read_text()]
        self._body: list[str] = []
        self._names: dict[object, str] = {}
        self._arrays: dict[str, int] = {"unused": 1}
        self._hoisted: set[Scalar] = set()
        self._gathered: dict[tuple[int, str], str] = {}
        self._sums: dict[str, str] = {}  # the array to scatter to each list of places

    def text(self) -> str:
        arrays = " ".join(f"vec {name}[{size}];" for name, size in self._arrays.items())
        scatters = [
            f"scatter(w->{name}, target, cells, used, {places});" for places, name in self._sums.items()
        ]
        return "\n".join(self._head) + _KERNEL.format(arrays=arrays, body="\n".join(self._body + scatters))

    def add(self, rule: Rule, terms: Terms) -> None:
        """Write the integration of some terms by one rule."""
        nodes, count = ancestors(terms.values()), len(rule.weights)
        self._hoist([node for node in nodes if not node.degree and node not in self._hoisted])
        fields = self._interpolate(rule, [node for node in nodes if node.operation == "field"])
        stored = {f: self._array(f"factor{i}", count) for i, f in enumerate(dict.fromkeys(terms.values()))}
        self._body.append(f"for (int q = 0; q < {count}; q++) {{")
        for node in (node for node in nodes if node.degree):
            if node.operation == "point":
                fields[node] = self._table(rule.points[:, node.data[0]])
            self._define(node, f"SPLAT({fields[node]}[q])" if node in fields else None)
        self._body += [*(f"{array}[q] = n{factor.rank};" for factor, array in stored.items()), "}"]
        factors = {at: stored[factor] for at, factor in terms.items()}
        [self._add_number, self._add_vector, self._add_matrix][len(next(iter(terms)))](rule, factors)

    def _hoist(self, nodes: list[Scalar]) -> None:
        """Work out what is constant on a cell, outside the loops over points."""
        self._hoisted.update(nodes)
        unknowns = [node for node in nodes if node.operation == "unknown"]
        for source, own in _grouped(unknowns, lambda node: node.data[0]).items():
            array = self._gather(source, [node.data[1] for node in own])
            for i, node in enumerate(own):
                self._define(node, f"{array}[{i}]")
        for node in (node for node in nodes if node.operation != "unknown"):
            self._define(node)

    def _define(self, node: Scalar, value: str | None = None) -> None:
        operation, operands = node.operation, [f"n{each.rank}" for each in node.operands]
        if value is None and operation in ("number", "constant"):
            value = (
                f"SPLAT({_literal(*node.data) if operation == 'number' else f'constants[{node.data[0]}]'})"
            )
        elif value is None and operation.isidentifier():
            value = f"v_{operation}({', '.join(operands)})"
        elif value is None:
            value = f" {operation} ".join(operands if len(operands) > 1 else ["", *operands])
        kind = "mask" if operation in _CONDITIONS else "vec"
        self._body.append(f"{kind} n{node.rank} = ({kind})({value});")

    def _interpolate(self, rule: Rule, leaves: list[Scalar]) -> dict[Scalar, str]:
        """Take fields to the points, and return their arrays. Derivatives share their first factors."""
        found: dict[Scalar, str] = {}

        def descend(array: str, tables: dict[Scalar, list[Array]], stage: int, outer: int) -> None:
            for own in _grouped(tables, lambda leaf: tables[leaf][stage].tobytes()).values():
                table, *later = tables[own[0]][stage:]
                inner = math.prod(each.shape[1] for each in later)
                name = f"stage{stage}" if later else f"field{len(found)}"
                result = self._contract(table, array, name, outer, inner)
                if later:
                    descend(result, {leaf: tables[leaf] for leaf in own}, stage + 1, outer * len(table))
                else:
                    found.update(dict.fromkeys(own, result))

        for (source, component), own in _grouped(leaves, lambda leaf: leaf.data[:2]).items():
            if component.element is None:
                found[own[0]] = self._gather(source, component.places)
            else:
                array = self._gather(source, component.order(rule))
                descend(array, {leaf: component.tables(rule, leaf.data[2]) for leaf in own}, 0, 1)
        return found

    def _integrate(
        self, rule: Rule, component: Component, factors: dict[Derivative, str], name: str, add: bool
    ) -> str:
        """Sum factors against the derivatives of a basis, by the transposed steps of `_interpolate`."""
        if component.element is None:
            raise Unsupported("an argument on a quadrature element")
        tables = {derivative: component.tables(rule, derivative, weighted=True) for derivative in factors}

        def ascend(derivatives: list[Derivative], stage: int, outer: int) -> str:
            groups = _grouped(derivatives, lambda d: d[stage] if len(tables[d]) > 1 else d)
            for turn, own in enumerate(groups.values()):
                table, *later = tables[own[0]][stage:]
                inner = math.prod(each.shape[1] for each in later)
                array = ascend(own, stage + 1, outer * len(table)) if later else factors[own[0]]
                into = (f"stage{stage}", turn > 0) if stage else (name, add or turn > 0)
                result = self._contract(table.T, array, into[0], outer, inner, into[1])
            return result

        return ascend(list(factors), 0, 1)

    def _add_number(self, rule: Rule, factors: dict[tuple[Scalar, ...], str]) -> None:
        name, add = self._sum_for([0])
        self._contract(rule.weights[None], factors[()], name, 1, 1, add)

    def _add_vector(self, rule: Rule, factors: dict[tuple[Scalar, ...], str]) -> None:
        for component, own in _grouped(factors, lambda at: at[0].data[1]).items():
            by_derivative = {at[0].data[2]: factors[at] for at in own}
            self._integrate(rule, component, by_derivative, *self._sum_for(component.order(rule)))

    def _sum_for(self, places: Iterable[int]) -> tuple[str, bool]:
        """Return the name of the array that goes to some places, and whether another rule has filled it."""
        is_filled = (key := self._places(places)) in self._sums
        return self._sums.setdefault(key, f"sum{len(self._sums)}"), is_filled

    def _add_matrix(self, rule: Rule, factors: dict[tuple[Scalar, ...], str]) -> None:
        """Treat each row as the linear form that the trial function enters."""
        count, body = len(rule.weights), self._body
        for test, rows in _grouped(factors, lambda at: at[0].data[1]).items():
            body.append(f"for (int k = 0; k < {len(test.places)}; k++) {{")
            for leaf in dict.fromkeys(at[0] for at in rows):
                body.append(f"double n{leaf.rank}[{count}];")
                value = self._basis_function(test.tables(rule, leaf.data[2]))
                body.append(f"for (unsigned q = 0; q < {count}; q++) n{leaf.rank}[q] = {value};")
            row = f"{self._table(test.order(rule), 'int')}[k]"
            for trial, block in _grouped(rows, lambda at: at[1].data[1]).items():
                mixed: dict[Derivative, str] = {}
                for derivative, own in _grouped(block, lambda at: at[1].data[2]).items():
                    mixed[derivative] = self._array(f"field{len(mixed)}", count)
                    value = " + ".join(f"n{at[0].rank}[q] * {factors[at]}[q]" for at in own)
                    body.append(f"for (int q = 0; q < {count}; q++) {mixed[derivative]}[q] = {value};")
                sums = self._integrate(rule, trial, mixed, "row", add=False)
                places = self._places(trial.order(rule))
                body.append(f"add_rows({sums}, target, first, used, {row}, {places});")
            body.append("}")

    def _basis_function(self, tables: list[Array]) -> str:
        """Return the expression for entry (q, k) of the Kronecker product of tables of one shape."""
        if not tables:
            raise Unsupported("an argument on a quadrature element")
        points, functions = tables[0].shape
        return " * ".join(
            f"{self._table(table.T)}[k / {functions**later} % {functions} * {points}"
            f" + q / {points**later} % {points}]"
            for later, table in enumerate(reversed(tables))
        )

    def _gather(self, source: int, places: Sequence[int] | Indices) -> str:
        if (key := (source, self._places(places))) not in self._gathered:
            self._gathered[key] = self._array(f"local{len(self._gathered)}", len(places))
            self._body.append(f"gather(sources + {source}, cells, {key[1]}, {self._gathered[key]});")
        return self._gathered[key]

    def _contract(
        self, table: Array, array: str, name: str, outer: int, inner: int, add: bool = False
    ) -> str:
        """Multiply the middle axis of an array by a table, into the work array of this name."""
        rows, columns = table.shape
        block = math.ceil(rows / math.ceil(rows / _MOST_SUMS))
        if (shape := (outer, columns, rows, inner, block, int(add))) not in self._names:
            self._names[shape] = f"contract{len(self._names)}"
            self._head.append(f"CONTRACTION({self._names[shape]}, {', '.join(map(str, shape))})")
        result, padded = (
            self._array(name, outer * rows * inner),
            np.pad(table.T, [(0, 0), (0, -rows % block)]),
        )
        self._body.append(f"{self._names[shape]}({self._table(padded)}, {array}, {result});")
        return result

    def _places(self, places: Iterable[int]) -> str:
        listed = np.array(places)
        return f"{self._table(listed, 'int')}, {len(listed)}"

    def _table(self, values: np.ndarray, kind: str = "double") -> str:
        if (key := (kind, values.tobytes())) not in self._names:
            self._names[key] = f"table{len(self._names)}"
            entries = ", ".join(map(repr, values.ravel().tolist()))
            self._head.append(f"static const {kind} {self._names[key]}[] = {{{entries}}};")
        return self._names[key]

    def _array(self, name: str, size: int) -> str:
        self._arrays[name] = max(size, self._arrays.get(name, 0))
        return f"w->{name}"


def _literal(value: float) -> str:
    return repr(value).replace("inf", "INFINITY").replace("nan", "NAN")


def _grouped[T, K](items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups
