"""Every route to a solution gives the same one, and every failure is raised."""

import contextlib
import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import (
    CELLS,
    PRIMAL,
    WORLD,
    awkward_mesh,
    dirichlet,
    distance,
    in_parallel,
    operator,
    points_in,
    poisson,
    projector,
    run_python,
    setup,
    source,
    unit_mesh,
)

import fevms
from fevms.algebra import condensed
from fevms.algebra.inverse import _Sparse


def results(a, L, P, **options):
    green = fevms.FineScaleGreen(a, P, **options)
    solution = fevms.solve(a, L, P, **options)
    kernel = green.kernel(points_in(P.scales.fine.mesh, 1))
    return solution.total, green.adjoint(L), green.fine_scales(L, solution.resolved), kernel


def assert_fast_equals_general(monkeypatch, a, L, P):
    monkeypatch.setattr("fevms.green.operator.CONDENSE_FROM", np.inf)
    general = results(a, L, P)
    monkeypatch.setattr("fevms.green.operator.CONDENSE_FROM", 0)
    monkeypatch.delattr(_Sparse, "__init__")  # a silent fall-back would now fail
    for fast, expected in zip(results(a, L, P), general, strict=True):
        assert distance(fast, expected) < 1e-10


@pytest.mark.parametrize("name", PRIMAL)
@pytest.mark.parametrize("cell", in_parallel(CELLS, ["quadrilateral"]))
def test_elimination_equals_the_general_route(monkeypatch, cell, name):
    _, a, L, P = setup(
        unit_mesh(cell, 2 if "hedron" in cell else 5), name, 1, 2, 1 if cell == "hexahedron" else 2
    )
    assert_fast_equals_general(monkeypatch, a, L, P)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["awkward", "graded", "one cell"])
def test_elimination_on_irregular_meshes_without_a_dirichlet_boundary(monkeypatch, shape):
    domain = (
        awkward_mesh("quadrilateral", 4)
        if shape == "awkward"
        else unit_mesh("quadrilateral", 1 + 2 * (shape == "graded"))
    )
    grading = [(2, 5), (0, 3)] if shape == "graded" else None
    scales = fevms.Scales(fem.functionspace(domain, ("P", 2)), refine=2, grading=grading)
    assert_fast_equals_general(
        monkeypatch, operator(scales.fine), source(scales.fine), fevms.Projector(scales, bcs=[])
    )


@pytest.mark.parallel
def test_cells_that_differ_in_any_datum_share_nothing(monkeypatch):
    scales, a, L, _ = setup(unit_mesh("quadrilateral", 4), "h10", 2)
    fine, u, v = scales.fine.mesh, ufl.TrialFunction(scales.fine), ufl.TestFunction(scales.fine)
    x = ufl.SpatialCoordinate(fine)
    bump = fem.Function(fem.functionspace(fine, ("DG", 0)))
    bump.interpolate(lambda x: 50.0 * (np.hypot(x[0] - 0.53, x[1] - 0.53) < 0.02))
    tags = mesh.meshtags(fine, 2, mesh.locate_entities(fine, 2, lambda x: x[0] + x[1] < 0.4), 1)
    a += bump * u * v * ufl.dx + 9 * u * v * ufl.dx(1, subdomain_data=tags) + x[1] * u * v * ufl.ds
    P = fevms.Projector(scales, bcs=[dirichlet(scales.fine, lambda x: x[0] > 0.99, lambda x: x[1] ** 3)])
    assert_fast_equals_general(monkeypatch, a, L, P)


def test_identical_cells_are_assembled_once_despite_round_off_in_their_coordinates():
    domain = mesh.create_rectangle(WORLD, [[0.1, -3], [1, 0.7]], [7, 9], mesh.CellType.triangle)
    scales = fevms.Scales(fem.functionspace(domain, ("P", 1)), refine=2, degree=2)
    assert len(scales.nesting.cell_matrix(operator(scales.fine)).blocks) == 4  # two shapes, two ways up


@pytest.mark.parallel
def test_a_singular_inner_block_falls_back_to_the_general_route(monkeypatch, always_condense):
    """The reaction cancels the diffusion on the one unknown inside each coarse cell."""
    _, a, L, P = setup(
        unit_mesh("interval", 8), "h10", 1, 1, 1, diffusion=1.0, velocity=0.0, reaction=-3 * 16**2
    )
    attempts, build = [], condensed.CondensedSolver.__init__
    monkeypatch.setattr(
        condensed.CondensedSolver, "__init__", lambda *args: (attempts.append(1), build(*args))[1]
    )
    a += ufl.TrialFunction(P.scales.fine) * ufl.TestFunction(P.scales.fine) * ufl.ds
    P = fevms.Projector(P.scales, bcs=[])
    found = fevms.solve(a, L, P).total
    monkeypatch.setattr("fevms.green.operator.CONDENSE_FROM", np.inf)
    assert attempts and distance(found, fevms.solve(a, L, P).total) < 1e-10


@pytest.mark.parametrize("name", in_parallel(["h10", "l2", "quasi"], ["h10", "l2"]))
def test_multigrid_route_equals_the_factorization_in_3d(name):
    _, a, L, P = setup(unit_mesh("hexahedron", 2), name, 1, 3, 1, velocity=0.0)
    options = {"ksp_type": "cg", "pc_type": "gamg"}
    for iterated, factorized in zip(results(a, L, P, petsc_options=options), results(a, L, P), strict=True):
        assert distance(iterated, factorized) < 1e-8


@pytest.mark.parallel
def test_krylov_route_for_an_operator_that_is_not_symmetric():
    scales, a, L, direct = setup(awkward_mesh("triangle"), "h10", 2)
    options = {"pc_type": "jacobi"}
    iterative = fevms.Projector(scales, petsc_options=options)
    for iterated, factorized in zip(
        results(a, L, iterative, petsc_options=options), results(a, L, direct), strict=True
    ):
        assert distance(iterated, factorized) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("threshold", [0, np.inf])
def test_singular_problems_are_raised(monkeypatch, threshold):
    monkeypatch.setattr("fevms.green.operator.CONDENSE_FROM", threshold)
    scales, _, L, P = setup(unit_mesh("quadrilateral", 3), "h10", 2)
    with pytest.raises(fevms.SolverError, match="no unique solution"):
        fevms.solve(poisson(scales.fine), L, fevms.Projector(scales, bcs=[]))
    with pytest.raises(fevms.SolverError, match="singular on the fine scales"):
        fevms.FineScaleGreen(operator(scales.fine, 0.0, 0.0, 0.0), P)
    with pytest.raises(fevms.InputError, match="not finite"):
        fevms.solve(operator(scales.fine, np.nan), L, P)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, fevms.SolverError, "DIVERGED"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, fevms.SolverError, "relative residual"),
        ({"pc_type": "no_such_thing"}, fevms.InputError, "refused the options"),
    ],
)
def test_failed_solves_are_raised_and_leave_no_options_behind(options, error, message):
    _, a, L, P = setup(unit_mesh("triangle", 2), "h10", 2)
    with pytest.raises(error, match=message):
        fevms.solve(a, L, P, petsc_options=options)
    assert not PETSc.Options("fevms_").getAll()


def test_options_reach_the_skeleton_solver_and_typos_are_reported(always_condense, capfd):
    scales, a, L, P = setup(unit_mesh("triangle", 2), "h10", 2)
    with pytest.warns(UserWarning, match="did not use these options: ksp_tpye"):
        fevms.solve(
            a,
            L,
            P,
            petsc_options={"ksp_converged_reason": True, "ksp_tpye": "cg"},
            petsc_options_prefix="mine_",
        )
    assert "mine_ solve converged" in capfd.readouterr().out
    PETSc.Options("theirs_")["pc_type"] = "no_such_thing"
    with pytest.raises(fevms.SolverError, match="no_such_thing"):
        projector(scales, "h10", a, petsc_options_prefix="theirs_")
    del PETSc.Options("theirs_")["pc_type"]


@pytest.mark.parallel
def test_a_parameter_study_does_not_use_up_the_communicators():
    def free_communicators():
        gc.collect()
        taken = []
        with contextlib.suppress(MPI.Exception):
            while len(taken) < 2100:
                taken.append(MPI.COMM_SELF.Dup())
        for comm in taken:
            comm.Free()
        return len(taken)

    def study():
        scales, a, L, P = setup(unit_mesh("triangle", 2), "h10", 2)
        results(a, L, P), results(a, L, P, petsc_options={"pc_type": "jacobi"})
        fevms.solve(a, L, P, method="gmres"), fevms.Closure(a, P).solve(L)
        return fevms.FineScaleGreen(a, P).kernels(points_in(scales.fine.mesh, 1100))

    counts = [(len(study()), free_communicators())[1] for _ in range(4)]
    assert counts[-1] >= counts[1]


def test_complex_scalars_are_refused_on_every_rank():
    code = (
        "from mpi4py import MPI; import dolfinx, numpy, fevms; from petsc4py import PETSc\n"
        "PETSc.ScalarType = numpy.complex128\n"
        "try: fevms.Scales\nexcept ImportError as error: print(error)"
    )
    assert run_python("-c", code, ranks=2).stdout.count("needs a PETSc with real") == 2


def test_ranks_use_one_blas_thread_each():
    code = (
        "import os; os.environ.pop('OMP_NUM_THREADS'); os.environ.pop('OPENBLAS_NUM_THREADS', None)\n"
        "import numpy, fevms, threadpoolctl; fevms.Closure\n"
        "print({pool['num_threads'] for pool in threadpoolctl.threadpool_info()})"
    )
    assert run_python("-c", code, ranks=2).stdout.count("{1}") == 2
