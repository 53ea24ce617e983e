"""The localized closure against the exact projection, and its file."""

import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    CELLS,
    CONTINUOUS,
    WORLD,
    awkward_mesh,
    dirichlet,
    distance,
    in_parallel,
    largest,
    norm,
    operator,
    points_in,
    poisson,
    projector,
    setup,
    source,
    unit_mesh,
)

import fevms
from fevms import report


def errors_by_layers(a, L, P, layers):
    exact = fevms.solve(a, L, P).resolved
    solutions = [fevms.solve(a, L, P, method="local", layers=k) for k in layers]
    errors = np.array([norm(solution.resolved - exact) / norm(exact) for solution in solutions])
    for solution, error in zip(solutions, errors, strict=True):
        assert error / 2 < solution.truncation < 2 * error
    return errors


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("cell", in_parallel(CELLS, ["interval", "triangle"]))
def test_patches_that_cover_the_domain_are_exact(cell, name):
    solid = "hedron" in cell
    scales, a, L, _ = setup(
        awkward_mesh(cell, 2 if solid else 3), name, 1 if solid else 2, 1 if solid else 2, 2
    )
    bcs = [dirichlet(scales.fine, lambda x: x[0] < 0.01, lambda x: np.cos(4 * x[1]))]
    P = projector(scales, name, a, bcs=bcs)
    exact, closure = fevms.solve(a, L, P), fevms.Closure(a, P, layers=50)
    resolved = closure.solve(L)
    assert distance(resolved, exact.resolved) < 1e-9
    assert distance(closure.fine_scales(L, resolved), exact.unresolved) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("entries", [1, 2**20])
def test_robin_and_no_dirichlet_boundary_in_small_and_large_batches(monkeypatch, entries):
    for name in ("_BATCH_ENTRIES", "_SOLUTION_ENTRIES", "_LEAF_UNKNOWNS"):
        monkeypatch.setattr(f"fevms.lod.patches.{name}", entries)
    scales, a, L, _ = setup(unit_mesh("triangle", 3), "h10", 2)
    a += 3 * ufl.TrialFunction(scales.fine) * ufl.TestFunction(scales.fine) * ufl.ds
    P = fevms.Projector(scales, bcs=[])
    assert distance(fevms.solve(a, L, P, method="local", layers=9).total, fevms.solve(a, L, P).total) < 1e-9
    truncated = fevms.solve(a, L, P, method="local", layers=1)
    assert largest(P(truncated.unresolved)) < 1e-9 * largest(truncated.unresolved)


def test_advection_error_falls_with_the_layers():
    scales, a, _, P = setup(unit_mesh("quadrilateral", 16), "quasi", 1, 3, diffusion=0.01, reaction=0)
    errors = errors_by_layers(a, source(scales.fine, 1), P, (1, 2, 3))
    assert (errors <= [1e-2, 2e-3, 2e-4]).all()
    np.testing.assert_allclose(errors, [3.9e-3, 5.6e-4, 4.9e-5], rtol=0.03)  # an independent prototype's


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_error_falls_for_rough_diffusion_on_an_irregular_mesh(cell):
    scales, _, L, P = setup(awkward_mesh(cell, 10), "quasi", 1, 2)
    blocks = 100 ** np.random.default_rng(0).uniform(size=(32, 32))
    diffusion = fem.Function(fem.functionspace(scales.fine.mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: blocks[tuple((32 * x[:2]).astype(int))])
    a = (
        diffusion
        * ufl.dot(ufl.grad(ufl.TrialFunction(scales.fine)), ufl.grad(ufl.TestFunction(scales.fine)))
        * ufl.dx
    )
    errors = errors_by_layers(a, L, P, (1, 2, 3))
    assert errors[0] < 3e-2 and (errors[1:] < errors[:-1] / 3).all()


def test_error_falls_in_3d():
    _, a, L, P = setup(unit_mesh("hexahedron", 5), "quasi", 1, 2, diffusion=0.05)
    errors = errors_by_layers(a, L, P, (1, 2))
    assert errors[0] < 3e-2 and (errors[1:] < errors[:-1] / 3).all()


@pytest.mark.parallel
@pytest.mark.parametrize("name", CONTINUOUS)
def test_truncated_closure_does_not_depend_on_the_ranks_or_the_route(name):
    results = []
    for comm in (WORLD, MPI.COMM_SELF):
        # A weak reaction would turn the dependent functionals of "h10" into ill-conditioned ones of "energy".
        scales, a, L, P = setup(awkward_mesh("triangle", 5, comm), name, 2, 1, reaction=20)
        closure, points = fevms.Closure(a, P, layers=1), points_in(scales.fine.mesh)
        resolved, at_once = closure.solve(L), fevms.solve(a, L, P, method="local", layers=1)
        unresolved = closure.fine_scales(L, resolved)
        assert distance(at_once.unresolved, unresolved) < 1e-10
        assert closure.truncation(L, resolved, unresolved) == pytest.approx(at_once.truncation)
        results.append([fevms.evaluate(u, points) for u in (resolved, unresolved)])
    np.testing.assert_allclose(*results, atol=1e-10)


def test_identical_patches_are_factorized_once_and_the_matrix_is_sparse():
    _, a, _, P = setup(unit_mesh("quadrilateral", 12), "quasi", 1, 2)
    with report.recording() as account:
        matrix = fevms.Closure(a, P, layers=1).matrix()
    assert (
        account.counts["patch factorizations"] == 5 * 5
    )  # along each axis: at the wall, next to it, or inside
    assert np.diff(matrix.getValuesCSR()[0]).max() == 5 * 5


@pytest.mark.parallel
def test_coarse_sources_many_at_once_and_changed_dirichlet_data():
    scales, a, _, _ = setup(unit_mesh("triangle", 4), "quasi", 2)
    condition = dirichlet(scales.fine, lambda x: x[0] < 0.01, lambda x: np.cos(4 * x[1]))
    P = fevms.Projector(scales, "quasi", bcs=[condition])
    closure, f = fevms.Closure(a, P, layers=1), fem.Function(scales.coarse)
    f.interpolate(lambda x: 1 + 3 * x[0] ** 2)
    L = source(scales.fine)
    for factor in (1, -3):
        np.asarray(condition.g.x.array)[:] *= factor
        expected = fevms.solve(a, L, P, method="local", layers=1)
        for resolved in closure.solve([f, L]):
            assert distance(resolved, expected.resolved) < 1e-11
    assert distance(closure.fine_scales(f, resolved), expected.unresolved) < 1e-10


def saved_problem(comm, cells=3, name="quasi", **coefficients):
    return setup(unit_mesh("triangle", cells, comm), name, 1, 2, 2, **coefficients)[1:]


@pytest.mark.parallel
def test_a_file_loads_on_another_number_of_ranks(folder, monkeypatch):
    monkeypatch.setattr("fevms.lod.file._PART_ENTRIES", 500)
    for writer, reader in ((WORLD, MPI.COMM_SELF), (MPI.COMM_SELF, WORLD)):
        a, L, P = saved_problem(writer)
        closure, points = fevms.Closure(a, P, layers=1), points_in(P.scales.fine.mesh)
        expected = [
            fevms.evaluate(u, points) for u in (closure.solve(L), closure.fine_scales(L, closure.solve(L)))
        ]
        if writer is WORLD or WORLD.rank == 0:
            closure.save(folder / "closure")
        WORLD.barrier()
        a, L, P = saved_problem(reader)
        loaded = fevms.Closure.load(folder / "closure", a, P)
        found = [fevms.evaluate(u, points) for u in (loaded.solve(L), loaded.fine_scales(L, loaded.solve(L)))]
        np.testing.assert_allclose(found, expected, atol=1e-12)
        assert loaded.layers == 1
        WORLD.barrier()


@pytest.mark.parallel
def test_a_file_of_format_1_still_loads():
    a, L, P = saved_problem(WORLD)
    loaded = fevms.Closure.load(Path(__file__).parents[1] / "stored" / "format-1.closure", a, P)
    assert distance(loaded.solve(L), fevms.Closure(a, P, layers=1).solve(L)) < 1e-11


@pytest.mark.parallel
def test_files_of_other_problems_and_damaged_ones_are_refused(folder):
    a, _, P = saved_problem(WORLD)
    path = folder / "closure"
    fevms.Closure(a, P, layers=1).save(path)
    moved = unit_mesh("triangle", 3)
    moved.geometry.x[:, 1] *= 1 + 1e-7
    for (other_a, _, other_P), message in (
        (saved_problem(WORLD, cells=4), "another mesh"),
        (setup(moved, "quasi", 1, 2, 2)[1:], "another mesh"),
        (saved_problem(WORLD, velocity=1 + 1e-6), "another operator"),
        (saved_problem(WORLD, name="l2-nodal"), "another operator, projector"),
        ((a, None, fevms.Projector(P.scales, "quasi", bcs=[])), "boundary"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            fevms.Closure.load(path, other_a, other_P)

    whole = path.read_bytes()
    middle = len(whole) // 2
    if WORLD.rank == 0:
        (folder / "cut").write_bytes(whole[:middle])
        (folder / "flipped").write_bytes(whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :])
        with zipfile.ZipFile(folder / "newer", "w") as archive:
            archive.writestr("header.json", '{"kind": "fevms closure", "format": 2}')
    WORLD.barrier()
    for name, message in (
        ("cut", "damaged"),
        ("flipped", "damaged"),
        ("newer", "Upgrade"),
        ("absent", "cannot read"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            fevms.Closure.load(folder / name, a, P)
    with pytest.raises(fevms.InputError, match="cannot write"):
        fevms.Closure.load(path, a, P).save(folder / "no folder" / "closure")


@pytest.mark.parallel
def test_bad_closures_are_refused():
    _, a, _, P = setup(unit_mesh("triangle", 2), "l2", 1, 2, 2)
    with pytest.raises(fevms.InputError, match="continuous coarse space"):
        fevms.Closure(a, P)
    scales, a, _, P = setup(unit_mesh("triangle", 2), "quasi", 1, 2, 2)
    with pytest.raises(fevms.InputError, match="whole number"):
        fevms.Closure(a, P, layers=-1)
    with pytest.raises(fevms.InputError, match="Function in the coarse space"):
        fevms.Closure(a, P).solve(fem.Function(scales.fine))
    insulated, L = fevms.Projector(scales, "quasi", bcs=[]), source(scales.fine)
    with pytest.raises(fevms.SolverError, match="no solution"):
        fevms.Closure(poisson(scales.fine), insulated).solve(L)
    with pytest.raises(fevms.SolverError, match="singular"):
        fevms.Closure(operator(scales.fine, reaction=0), insulated).solve(L)
    with pytest.raises(fevms.SolverError, match="singular"):
        fevms.Closure(operator(scales.fine, 0.0, 0.0, 0.0), P)
