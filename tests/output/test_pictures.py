"""What the pictures hold: their lines, surfaces and pixels against closed forms."""

import os
import shutil
import subprocess
import sys

from mpi4py import MPI

import matplotlib
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import proj3d

from fevms import InputError
from fevms.meshes import box_domain
from fevms.output import RenderError, curves, gathering, plot_fields, plot_lines, plot_surface, plot_vortices
from fevms.output.raster import rasterize

COMM = MPI.COMM_WORLD


@pytest.fixture
def path(tmp_path):
    return COMM.bcast(tmp_path) / "picture.png"


def interpolated(domain, element, formula):
    field = fem.Function(fem.functionspace(domain, element))
    field.interpolate(formula)
    return field


def unit_square():
    return interpolated(mesh.create_unit_square(COMM, 2, 2), ("P", 1), lambda x: 1e-5 * x[0])


def stepped(domain, degree, formula):
    """The formula for x > 1/2, and zero elsewhere."""
    field = fem.Function(fem.functionspace(domain, ("DG", degree)))
    field.interpolate(formula, mesh.locate_entities(domain, domain.topology.dim, lambda x: x[0] > 0.5 - 1e-9))
    return field


def drawn(plotter, name, panel=0):
    return plotter.renderers[panel].actors[name].mapper.dataset


def run(script, folder, *prefix, **variables):
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    command = [*prefix, sys.executable, "-c", script]
    return subprocess.run(
        command, cwd=folder, env=environment | variables, capture_output=True, text=True, timeout=120
    )


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [2, 30_000])
def test_lines_follow_the_function_and_break_at_its_jump(path, cells):
    domain = mesh.create_unit_interval(COMM, cells)
    settings = matplotlib.rcParams.copy()
    lines = {"ū": stepped(domain, 8, lambda x: 1 + x[0] ** 8), "exact": lambda x: np.cos(x[0])}
    figure = plot_lines(lines, coarse_mesh=domain, path=path)
    assert imread(path).std() > 0
    assert dict.items(matplotlib.rcParams) == dict.items(settings)
    assert (figure is None) == (COMM.rank > 0)
    if figure is not None:
        field, exact = figure.axes[0].lines[:2]
        x, y = field.get_data()
        (jump,) = np.flatnonzero(np.isnan(y))
        assert 100 < len(x) < curves._MOST_POINTS
        np.testing.assert_allclose(x[[0, jump - 1, jump + 1, -1]], [0, 0.5, 0.5, 1], atol=1e-14)
        np.testing.assert_allclose(y[:jump], 0)
        np.testing.assert_allclose(y[jump + 1 :], 1 + x[jump + 1 :] ** 8)
        np.testing.assert_allclose(exact.get_ydata(), np.cos(exact.get_xdata()))


def test_the_legend_lies_above_the_data_in_a_given_panel():
    figure = Figure(figsize=(8, 3))
    ax = figure.subplots(1, 2)[1]
    assert plot_lines({f"curve {i}": ([0, 1], [i, 5]) for i in range(5)}, ax=ax) is figure
    figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert legend.y0 > ax.transData.transform((0, 5))[1]
    assert ax.bbox.x0 < legend.x0 < legend.x1 < ax.bbox.x1


@pytest.mark.parallel
def test_pixels_have_the_colours_of_the_values(path):
    domain = mesh.create_unit_square(COMM, 2, 1, mesh.CellType.quadrilateral)
    theme = pyvista.global_theme.to_dict()
    field = stepped(domain, 3, lambda x: 1 - 2 * x[1] ** 3)
    figure = plot_fields({"u′": field}, coarse_mesh=domain, signed=["u′"], path=path, as_figure=True)
    plotter = plot_fields({"u′": field}, coarse_mesh=domain, signed=["u′"])
    assert pyvista.global_theme.to_dict() == theme
    assert (plotter is None) == (COMM.rank > 0)
    if plotter is not None:
        saved, rendered = imread(path), plotter.screenshot() / 255
        for x, y, value in [(0.49, 0.1, 0), (0.51, 0.1, 0.998), (0.8, 0.6, 0.568), (0.7, 0.95, -0.715)]:
            colour = matplotlib.colormaps["RdBu_r"]((value + 1) / 2)
            plotter.renderer.SetWorldPoint(x, y, 0, 1)
            plotter.renderer.WorldToDisplay()
            for image, (column, row, *_) in (
                (saved, figure.axes[0].transData.transform((x, y))),
                (rendered, plotter.renderer.GetDisplayPoint()),
            ):
                np.testing.assert_allclose(image[-1 - int(row), int(column), :3], colour[:3], atol=0.025)
        assert set(drawn(plotter, "coarse mesh").points[:, 0].round(12)) == {0, 0.5, 1}
        plotter.close()


def test_the_raster_is_exact_for_a_plane_and_has_no_gap():
    rng = np.random.default_rng(1)
    points = np.vstack([rng.random((200, 2)) ** 3, [(0, 0), (0, 1), (1, 0), (1, 1)]])
    corners = np.column_stack([points, np.zeros(len(points)), points @ [2, -3]])
    triangles = corners[Triangulation(*points.T).triangles]
    image = rasterize(triangles, np.array([[0, 0, 0], [1, 1, 0]]), np.array([70, 40]))
    x, y = np.meshgrid((np.arange(70) + 0.5) / 70, (np.arange(40) + 0.5) / 40)
    # The samples lie within 0.003 pixels of the centres.
    np.testing.assert_allclose(image, 2 * x - 3 * y, atol=0.003 * (2 / 70 + 3 / 40))


@pytest.mark.parallel
@pytest.mark.parametrize(("size", "centre"), [(1e-9, (0, 0)), (50, (5e5, 6e6))])
def test_streamlines_of_a_rotation_are_circles_that_avoid_the_hole(size, centre):
    square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (8, 8))
    outside = mesh.locate_entities(square, 2, lambda x: np.abs(x[:2]).max(axis=0) > 0.24)
    midpoints = mesh.compute_midpoints(square, 2, outside)
    domain = mesh.create_submesh(square, 2, outside[np.abs(midpoints).max(axis=1) > 0.25])[0]
    domain.geometry.x[:, :2] = centre + size * domain.geometry.x[:, :2]
    flow = interpolated(domain, ("P", 1, (2,)), lambda x: np.array([centre[1] - x[1], x[0] - centre[0]]))
    plotter = plot_fields({"ω": ufl.curl(flow)}, streamlines={"ω": flow})
    if plotter is not None:
        np.testing.assert_allclose(drawn(plotter, "field")["values"], 2)
        points = (drawn(plotter, "streamlines").points[:, :2] - centre) / size
        assert len(points) > 200
        assert np.abs(points).max(axis=1).min() > 0.24
        (x, y), (dx, dy) = (points[::2] + points[1::2]).T / 2, (points[1::2] - points[::2]).T
        assert (x * dy - y * dx >= 0).all()
        assert np.abs(x * dx + y * dy).sum() < 0.01 * (x * dy - y * dx).sum()
        plotter.close()


@pytest.mark.parallel
def test_a_mesh_and_a_wide_range_get_logarithmic_colours():
    domain = mesh.create_unit_square(COMM, 4, 1, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] **= 2
    medium = interpolated(domain, ("DG", 0), lambda x: np.where(x[0] > 0.3, 1e3, 1e-3))
    figure = plot_fields({"κ": medium, "mesh": domain}, log=["κ"], as_figure=True)
    if figure is not None:
        colours, cells = (ax.images[0] for ax in figure.axes if ax.images)
        np.testing.assert_allclose(colours.norm([1e-3, 1, 1e3]), [0, 0.5, 1], atol=1e-14)
        np.testing.assert_allclose(
            np.unique(cells.get_array().round(9)), np.hypot(1, np.arange(1, 8, 2) / 16)
        )


def test_nested_curves_make_panels_and_the_legend_clears_a_logarithmic_axis():
    steps = [1, 10, 100]
    panels = {
        "error": {"a": (steps, [1, 1e-3, 1e-6]), "b": (steps, [1, 1, 1])},
        "cost": {"a": (steps, steps)},
    }
    figure = plot_lines(panels, log="xy", markers=True)
    figure.draw_without_rendering()
    assert [(ax.get_title(), ax.get_xscale(), ax.get_yscale()) for ax in figure.axes] == [
        (title, "log", "log") for title in panels
    ]
    ax = figure.axes[0]
    assert ax.get_legend().get_window_extent().y0 > ax.transData.transform((10, 1))[1]


def test_an_oblique_view_lies_on_its_axes(path):
    figure = plot_fields(
        {
            "x": interpolated(
                mesh.create_box(COMM, [(1, 0, 0), (3, 1, 1)], (1, 1, 1)), ("P", 1), lambda x: x[0]
            )
        },
        point=[2.6, 0.2, 0.7],
        path=path,
        as_figure=True,
    )
    ax = figure.axes[0]
    column, row = ax.transData.transform(proj3d.proj_transform(2.6, 0.2, 0.7, ax.get_proj())[:2]).astype(int)
    # The white mark of the point, amid the colours.
    assert imread(path)[-1 - row, column, :3].min() > 0.95
    assert imread(path)[-1 - row, column + 15, :3].min() < 0.6


@pytest.mark.parallel
def test_a_dense_field_is_thinned_without_holes(monkeypatch):
    monkeypatch.setattr(gathering, "_FINEST", 40)
    monkeypatch.setattr(gathering, "_MOST_SIMPLICES", 3200)
    domain = mesh.create_unit_square(COMM, 150, 150)
    domain.geometry.x[:, 0] **= 3
    field = interpolated(domain, ("P", 1), lambda x: x[0] + x[1])
    plotter = plot_fields({"u": field}, coarse_mesh=domain)
    if plotter is not None:
        surface = drawn(plotter, "field")
        assert surface.n_cells <= 3200
        assert surface.area == pytest.approx(1)
        np.testing.assert_allclose(surface["values"], surface.points.sum(axis=1), atol=1.01 / 40)
        assert "coarse mesh" not in plotter.renderer.actors
        plotter.close()


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_slices_meet_at_the_point(cell):
    domain = mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType[cell])
    point = np.array([0.5, 0.3, 1.0])
    field = interpolated(domain, ("P", 1, (3,)), lambda x: np.outer([3, 0, 4], x[0] + x[1] + x[2]))
    plotter = plot_fields({"flux": field}, coarse_mesh=domain, point=point)
    if plotter is not None:
        surface = drawn(plotter, "field")
        assert surface.area == pytest.approx(3)
        assert np.abs(surface.points - point).min(axis=1).max() < 1e-8
        np.testing.assert_allclose(surface["values"], 5 * surface.points.sum(axis=1), atol=1e-12)
        plotter.close()


def test_only_narrow_peaks_are_clipped_and_scales_can_be_shared():
    domain = mesh.create_unit_square(COMM, 40, 40)
    fields = {
        "kernel": interpolated(domain, ("P", 1), lambda x: -np.log(np.hypot(x[0] - 0.5, x[1] - 0.5) + 1e-6)),
        "x": interpolated(domain, ("P", 1), lambda x: x[0]),
        "2y": interpolated(domain, ("P", 1), lambda x: 2 * x[1]),
    }
    plotter = plot_fields(fields, coarse_mesh=domain, signed=["kernel"], shared_scale=True, warp=True)
    kernel, *others = (plotter.renderers[i].actors["field"].mapper.scalar_range for i in range(3))
    # The disc that holds 2 % of the square has the radius √(0.02/π).
    np.testing.assert_allclose(kernel, np.log(0.02 / np.pi) / 2 * np.array([1, -1]), rtol=0.03)
    np.testing.assert_allclose(others, [[0, 2], [0, 2]], atol=1e-14)
    surface = drawn(plotter, "field", 1)
    assert np.corrcoef(surface.points[:, 2], surface.points[:, 0])[0, 1] == pytest.approx(1)
    plotter.close()


def test_a_surface_is_open_at_a_jump_and_diverges_with_its_sign():
    x, s = np.array([0, 0.5, 0.5, 1]), np.array([0, 0.2, 1])
    step = np.outer([0, 0, 1, 1], np.ones(3))
    plotter = plot_surface(x, s, {"g": step, "g′": 3 * step - 1}, vertices=[0, 0.5, 1])
    assert drawn(plotter, "field").area == pytest.approx(1)
    assert [r.actors["field"].mapper.scalar_range for r in plotter.renderers] == [(0, 1), (-2, 2)]
    plotter.close()


@pytest.mark.parallel
def test_bad_requests_are_refused_on_every_rank(path):
    line = interpolated(mesh.create_unit_interval(COMM, 3), ("P", 1), lambda x: x[0])
    plane = interpolated(mesh.create_unit_square(COMM, 2, 2), ("P", 1), lambda x: x[0])
    for request, message in [
        (lambda: plot_lines({"u": plane}), "plot_fields"),
        (lambda: plot_lines({"f": np.sin}), "coarse_mesh"),
        (lambda: plot_lines({"u": line, "pair": ([0, 1], [0])}), "equal length"),
        (lambda: plot_fields({"u": line}), "plot_lines"),
        (lambda: plot_fields({"u": plane}, signed=["v"]), "no field 'v'"),
        (lambda: plot_fields({"u": plane}, point=[2, 0]), "outside"),
        (lambda: plot_fields({"u": plane}, path=path.with_suffix(".txt")), "must end in"),
        (lambda: plot_fields({"u": plane}, streamlines=["u"]), "need a vector"),
        (lambda: plot_fields({"u": fem.Function(plane.function_space)}, log=["u"]), "no positive"),
        (lambda: plot_fields({"v": ufl.TestFunction(plane.function_space)}), "test or trial"),
        (lambda: plot_lines({"u": line}, log="z"), "log must"),
        (lambda: plot_surface([0, 1], [0, 1], [1, 2]), "shape"),
        (lambda: plot_surface([1, 0], [0, 1], np.eye(2)), "rising"),
    ]:
        with pytest.raises(InputError, match=message):
            request()


@pytest.mark.parallel
def test_a_crash_without_opengl_becomes_an_error_on_every_rank(monkeypatch, path):
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "one that crashes")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], -11, "", ""))
    field = interpolated(mesh.create_unit_square(COMM, 2, 2), ("P", 1), lambda x: x[0])
    with pytest.raises(RenderError, match="libegl1"):
        plot_fields({"u": field})
    with pytest.raises(RenderError, match="libegl1"):
        plot_fields({"u": field}, warp=True, path=path)
    assert plot_fields({"u": field}, path=path) is None
    assert imread(path).std() > 0


def test_without_a_display_pictures_are_saved_quietly_and_showing_fails_clearly(tmp_path):
    script = """
from fevms.output import RenderError, plot_lines, plot_surface
for draw in (
    lambda: plot_lines({"ū, u′, μ, τ": ([0, 1], [0, 1])}, path="lines.png", show=True),
    lambda: plot_surface([0, 1], [0, 1], [[0, 1], [1, 0]], title="g′", path="surface.png", show=True),
):
    try:
        draw()
    except RenderError as error:
        print(error)
"""
    result = run(script, tmp_path)
    assert result.stderr == ""
    assert result.stdout.count("Cannot open a window") == 2
    assert sorted(os.listdir(tmp_path)) == ["lines.png", "surface.png"]


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs a virtual screen")
def test_show_opens_a_window_and_the_plotter_outlives_it(tmp_path):
    script = """
from fevms.output import plot_surface
import pyvista

def look(interactor):
    window = interactor.interactor.GetRenderWindow()
    print(window.GetClassName(), bool(window.GetMapped()))

pyvista.RenderWindowInteractor.start = look
print(plot_surface([0, 1], [0, 1], [[0, 1], [1, 0]], show=True).screenshot().std() > 0)
"""
    result = run(script, tmp_path, "xvfb-run", "-a", PYVISTA_OFF_SCREEN="false")
    assert result.stdout.split() == ["vtkXOpenGLRenderWindow", "True", "True"], result.stderr


def test_long_titles_and_labels_stay_apart_and_inside_the_picture():
    title, square = "the vorticity of the unresolved velocity behind the cylinder " * 2, unit_square()
    curves = {title + end: {"u": ([0, 1], [0, 1e-7])} for end in "abcd"}
    for figure in (
        plot_lines(curves, title=title * 2),
        plot_fields(dict.fromkeys(curves, square), as_figure=True),
    ):
        boxes = [artist.get_tightbbox() for artist in (*figure.axes, *figure.texts)]
        assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_a_spectrum_hides_its_round_off_and_has_its_slope_above_it():
    k = np.arange(40.0)
    energy = np.where(k < 30, np.maximum(k, 1) ** (-5 / 3), 1e-33)
    ax = plot_lines({"u": (k, energy)}, log="xy", slopes=[-5 / 3], decades=6).axes[0]
    x, y = ax.lines[1].get_data()
    np.testing.assert_allclose(y, 2 * x ** (-5 / 3))
    assert ax.get_ylim()[0] == pytest.approx(1e-6)
    assert ax.texts[0].get_text() == "slope −5/3"


@pytest.mark.parallel
def test_vortices_lie_on_their_level_of_q_also_across_a_periodic_seam():
    """The cells (sin x cos y, −cos x sin y, 0) have Q = sin²x − cos²y."""
    line = np.linspace(1, 1 + 2 * np.pi, 9)
    domain = box_domain("hexahedron", [line, line, [0, 1]], COMM, periodic=["x", "y"]).mesh
    u = interpolated(
        domain,
        ("P", 3, (3,)),
        lambda x: np.array([np.sin(x[0]) * np.cos(x[1]), -np.cos(x[0]) * np.sin(x[1]), 0 * x[0]]),
    )
    plotter = plot_vortices({"u": u}, level=0.4)
    if plotter is not None:
        surface = drawn(plotter, "field")
        x, y, _ = surface.points.T
        np.testing.assert_allclose(np.sin(x) ** 2 - np.cos(y) ** 2, 0.4, atol=0.02)
        speed = np.hypot(np.sin(x) * np.cos(y), np.cos(x) * np.sin(y))
        np.testing.assert_allclose(surface["values"], speed, atol=0.01)
        np.testing.assert_allclose(surface.bounds[:2], line[[0, -1]])
        plotter.close()
    with pytest.raises(InputError, match="3D"):
        plot_vortices({"u": unit_square()})


@pytest.mark.parallel
def test_a_periodic_field_is_drawn_up_to_both_sides_of_its_seam():
    domain = box_domain("triangle", [np.linspace(0, 1, 9)] * 2, COMM, periodic=True).mesh
    wave = interpolated(domain, ("P", 4), lambda x: np.sin(2 * np.pi * (x[0] + x[1])))
    figure = plot_fields({"u": wave}, as_figure=True)
    if figure is not None:
        image = figure.axes[0].images[0].get_array().filled(np.nan)
        middles = (np.arange(len(image)) + 0.5) / len(image)
        np.testing.assert_allclose(image, np.sin(2 * np.pi * np.add.outer(middles, middles)), atol=5e-3)
