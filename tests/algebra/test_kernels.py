"""The compiled kernels against their plain versions, and both against dense algebra."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from support import WORLD, awkward_mesh, distance, gathered, operator, oseen, setup, unit_mesh

import fevms
from fevms.algebra import condensed, kernels
from fevms.algebra.arrays import classify, summed_products
from fevms.algebra.condensed import CondensedSolver, Plan
from fevms.algebra.dissection import Hierarchy
from fevms.algebra.factors import Factors
from fevms.algebra.fronts import Fronts
from fevms.algebra.layout import Dofs, Layout, look_up
from fevms.algebra.matrices import CellMatrix
from fevms.algebra.options import Settings
from fevms.algebra.plain import PlainFactors
from fevms.scales.nesting import boundary_dofs


@pytest.fixture(params=["compiled", "plain"])
def either(request, monkeypatch):
    assert kernels.compiled() is not None
    if request.param == "plain":
        monkeypatch.setattr(kernels, "compiled", lambda: None)


def everywhere(owned):
    return np.concatenate(WORLD.allgather(owned))


def scalar_system(cell, degree, refine, awkward):
    domain = (awkward_mesh if awkward else unit_mesh)(cell, 2 if "hedron" in cell else 3)
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=refine, degree=degree)
    nesting = scales.nesting
    return (
        nesting,
        nesting.cell_matrix(operator(scales.fine)),
        boundary_dofs(scales.fine, nesting.dofs.layout),
    )


def flow_system():
    """Its pressures have no pivots at first. With open boundaries but for one wall, it is regular."""
    pair = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    coarse = fem.functionspace(awkward_mesh("triangle", 3), basix.ufl.mixed_element(pair))
    nesting = fevms.Scales(coarse, refine=2).nesting
    velocities, places = nesting.fine.sub(0).collapse()
    fixed = np.zeros(nesting.dofs.layout.local, bool)
    fixed[np.ravel(places)] = np.repeat(velocities.tabulate_dof_coordinates()[:, 0] < 1e-9, 2)
    return nesting, nesting.cell_matrix(oseen(nesting.fine)), fixed[: nesting.dofs.layout.owned]


SYSTEMS = {
    "shared quadrilaterals": lambda: scalar_system("quadrilateral", 2, 2, awkward=False),
    "triangles": lambda: scalar_system("triangle", 2, 2, awkward=True),
    "hexahedra, with fronts for LAPACK": lambda: scalar_system("hexahedron", 1, 2, awkward=True),
    "flow": flow_system,
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", SYSTEMS)
def test_eliminations_equal_a_dense_solve(either, monkeypatch, name):
    nesting, matrix, fixed = SYSTEMS[name]()
    dense, free = gathered(matrix.assembled()), ~everywhere(fixed)
    loads = np.random.default_rng(WORLD.rank).standard_normal((len(fixed), 7))
    inverse = np.zeros_like(dense)
    inverse[np.ix_(free, free)] = np.linalg.inv(dense[np.ix_(free, free)])

    def require(found, columns, transpose=False):
        expected = (inverse.T if transpose else inverse) @ everywhere(loads)[:, :columns]
        np.testing.assert_allclose(everywhere(found), expected, rtol=0, atol=1e-9 * np.abs(expected).max())

    for is_dense in (True, False):  # the skeleton on every rank, or in PETSc
        monkeypatch.setattr(condensed, "_suits_dense", lambda *_, answer=is_dense: answer)
        arguments = matrix, fixed, Plan(nesting.hierarchy), Settings()
        require(CondensedSolver(*arguments, loads[:, :2]).solution, 2)
        solver = CondensedSolver(*arguments)
        for columns in (1, 3, 7):
            for transpose in (False, True):
                require(solver.solve(loads[:, :columns], transpose), columns, transpose)


@pytest.mark.parametrize("seed", range(20))
def test_factors_of_random_cells_leave_the_plain_remainder(seed):
    rng = np.random.default_rng(seed)
    cells, width, slots = rng.integers(1, 40), rng.integers(2, 70), rng.integers(70, 200)
    table = np.array([rng.permutation(slots)[:width] for _ in range(cells)])
    table[rng.random(table.shape) < 0.1] = -1
    blocks = rng.standard_normal((3, width, width)) + 3 * np.sqrt(width) * np.eye(width)
    hierarchy = Hierarchy(rng.permutation(cells), rng.integers(5, size=cells), bool(seed % 2))
    fronts, kinds = Fronts(table, rng.random(slots) < 0.8, hierarchy), rng.integers(3, size=cells)
    load, outcomes = rng.standard_normal((slots, rng.integers(1, 9))), []
    for factors in (Factors(fronts, kinds, blocks), PlainFactors(fronts, kinds, blocks)):
        (unknowns,), _, (block,) = factors.take_remainder()
        remainder, solved = np.zeros((slots, slots)), [load.copy(), load.copy()]
        remainder[np.ix_(unknowns, unknowns)] = block
        for transpose, x in enumerate(solved):
            factors.forward(x, bool(transpose))
            factors.backward(x, bool(transpose))
        outcomes.append(np.hstack([remainder, *solved]))
    np.testing.assert_allclose(*outcomes, rtol=0, atol=1e-10)


@pytest.mark.parametrize("width", range(1, 13))
def test_products_of_cells_equal_dense_ones(either, width):
    rng = np.random.default_rng(width)
    rows, columns = (Dofs(Layout(WORLD, 30), rng.integers(-1, 30, (50, side))) for side in (5, width))
    kinds, blocks = rng.integers(4, size=50), rng.standard_normal((4, 5, width))
    dense = np.zeros((31, 31))
    np.add.at(dense, (rows.table[:, :, None], columns.table[:, None, :]), blocks[kinds])
    matrix, dense = CellMatrix(rows, columns, kinds, blocks), dense[:-1, :-1]
    for x in (rng.standard_normal((30, count)) for count in (1, 3, 9)):
        np.testing.assert_allclose(matrix.apply(x), dense @ x, atol=1e-12)
        np.testing.assert_allclose(matrix.apply(x, transpose=True), dense.T @ x, atol=1e-12)

    others, targets = kinds[::-1], np.arange(50) % 7
    terms = blocks[kinds].swapaxes(1, 2) @ blocks[others]
    expected = [terms[targets == target].sum(axis=0) for target in range(7)]
    for left, transpose in ((blocks, True), (blocks.swapaxes(1, 2), False)):
        found = summed_products((kinds, left), (others, blocks), targets, transpose)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_classify_tells_all_rows_apart(either):
    rng = np.random.default_rng(0)
    for count in (1, 2, 60, 2000):
        for width in range(1, 6):
            rows = rng.choice([0.0, -0.0, 1.0, 2.0, -1.0, 2.0**40], size=(count, width))
            kinds, first = classify(rows)
            np.testing.assert_array_equal(kinds[:, None] == kinds, (rows[:, None] == rows).all(axis=2))
            np.testing.assert_array_equal(kinds[first], np.arange(len(first)))
            assert (np.diff(first) > 0).all()


@pytest.mark.parallel
@pytest.mark.parametrize("spacing", [1, 2**56])
def test_keys_are_looked_up_across_ranks(spacing):
    numbers = np.random.default_rng(0).permutation(np.arange(-20, 20))
    own = numbers[WORLD.rank :: WORLD.size]
    wanted = np.random.default_rng(WORLD.rank).integers(-30, 30, 50 * (WORLD.rank != 1))
    found = look_up(WORLD, spacing * own, own + 100, spacing * wanted)
    np.testing.assert_array_equal(found, np.where((wanted >= -20) & (wanted < 20), wanted + 100, -1))


@pytest.mark.parallel
def test_kernels_that_do_not_compile_are_reported_and_replaced(monkeypatch, always_condense):
    def solved():
        _, a, L, P = setup(awkward_mesh("triangle", 3), "h10", 2)
        return fevms.solve(a, L, P), fevms.solve(a, L, P, method="local", layers=6)

    usual = solved()
    monkeypatch.setattr(kernels, "_FILES", ("kernels.h", "solve.c"))  # which does not compile alone
    kernels.compiled.cache_clear()
    try:
        with pytest.warns(UserWarning, match="C kernels could not be built"):
            without = solved()
    finally:
        kernels.compiled.cache_clear()
    assert "nested elimination" in usual[0].report.routes and not usual[0].report.fallbacks
    assert "nested elimination" not in without[0].report.routes
    assert "kernels could not be compiled" in without[0].report.fallbacks[0]
    for plain, compiled in zip(without, usual, strict=True):
        assert distance(plain.resolved, compiled.resolved) < 1e-10
