"""Series and animations hold each time once, also after a restart."""

import os
import tracemalloc

from mpi4py import MPI

import basix.ufl
import matplotlib
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from PIL import Image, ImageSequence

from fevms import InputError
from fevms.output import Animation, Series

COMM = MPI.COMM_WORLD


def ramp(domain, slope):
    field = fem.Function(fem.functionspace(domain, ("P", 1)))
    field.interpolate(lambda x: slope * x[0])
    return field


def frames(path):
    with Image.open(path) as film:
        return [np.asarray(frame.convert("RGB")) / 255 for frame in ImageSequence.Iterator(film)]


@pytest.mark.parallel
def test_a_series_goes_on_after_a_restart_on_other_ranks(folder):
    path = folder / "u.pvd"
    if COMM.rank == 0:
        alone, killed = mesh.create_unit_square(MPI.COMM_SELF, 3, 3), Series(path)
        for time, slope in [(0, 0), (0.1, 0.1), (0.2, -1), (0.3, -1), (0.4, -1)]:
            killed.write({"u": ramp(alone, slope)}, time)
    COMM.barrier()
    domain, series = mesh.create_unit_square(COMM, 3, 3), Series(path, resume=True)
    for time in (0.2, 1 / 3):
        series.write({"u": ramp(domain, time)}, time)
    reader = pyvista.get_reader(path)
    assert reader.time_values == [0, 0.1, 0.2, 1 / 3]
    for time in reader.time_values:
        reader.set_active_time_value(time)
        (grid,) = reader.read()
        assert grid.n_cells == 18
        np.testing.assert_allclose(grid["u"], time * grid.points[:, 0], atol=1e-15)
    COMM.barrier()
    Series(path).write({"u": ramp(domain, 1)}, 5)
    assert pyvista.get_reader(path).time_values == [5]
    assert sorted(os.listdir(folder / "u_steps")) == ["000000.pvtu", "000000_pieces"]


@pytest.mark.parallel
def test_an_expression_of_a_part_follows_its_function(folder):
    domain = mesh.create_unit_square(COMM, 2, 1, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] += domain.geometry.x[:, 1] / 2
    parts = [
        basix.ufl.element("P", "quadrilateral", 2, shape=(2,)),
        basix.ufl.element("P", "quadrilateral", 1),
    ]
    pair, series = (
        fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts))),
        Series(folder / "w.pvd"),
    )
    fields = {"u": pair.sub(0), "ω": ufl.curl(pair.sub(0))}
    for time in (1, 2):
        pair.sub(0).interpolate(lambda x, time=time: time * np.array([x[1] ** 2, 3 * x[0]]))
        pair.x.scatter_forward()
        series.write(fields, time)
        grid = pyvista.read(folder / "w_steps" / f"00000{time - 1}.pvtu")
        np.testing.assert_allclose(grid["ω"], time * (3 - 2 * grid.points[:, 1]), atol=1e-13)
        np.testing.assert_allclose(grid["u"][:, 1], time * 3 * grid.points[:, 0], atol=1e-13)


@pytest.mark.parallel
def test_a_resumed_animation_has_every_time_on_one_scale(folder):
    domain, path = mesh.create_unit_square(COMM, 2, 2), folder / "u.gif"
    killed = Animation(path)
    for time, slope in [(1, 1), (2, 50), (3, 50), (4, 50)]:
        killed.add({"u": ramp(domain, slope)}, time)
    film = Animation(path, resume=True)
    for time in (2, 4):
        film.add({"u": ramp(domain, time)}, time)
    film.save()
    assert os.listdir(folder) == ["u.gif"]
    for slope, image in zip((1, 2, 4), frames(path), strict=True):
        row = image[len(image) // 2]
        coloured = np.flatnonzero(np.ptp(row, axis=1) > 0.2)
        plot = np.split(coloured, 1 + np.flatnonzero(np.diff(coloured) > 1))[0]
        middle = row[plot[len(plot) // 2]]
        np.testing.assert_allclose(middle, matplotlib.colormaps["viridis"](slope / 2 / 4)[:3], atol=0.03)


def test_curves_move_and_the_memory_does_not_grow(tmp_path):
    line, peaks = mesh.create_unit_interval(COMM, 3000), []
    for count in (2, 2, 12):
        film = Animation(tmp_path / "u.gif")
        tracemalloc.start()
        for time in range(count):
            film.add({"u": ramp(line, time)}, time)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        peaks.append(held)
        film.save()
    # One frame's curve takes 96 kB.
    assert peaks[2] < peaks[1] + 96_000
    tops = [
        np.flatnonzero((np.ptp(image, axis=2) > 0.3)[100:, -30:].any(axis=1))
        for image in frames(tmp_path / "u.gif")
    ]
    assert len(tops) == 12
    assert (np.diff([top[0] for top in tops[:8]]) < 0).all()


@pytest.mark.parallel
def test_bad_requests_are_refused_on_every_rank(folder):
    u = ramp(mesh.create_unit_interval(COMM, 4), 1)
    if COMM.rank == 0:
        (folder / "other.pvd").write_text("<VTKFile")
    film = Animation(folder / "u.gif")
    film.add({"u": u}, 0)
    for request, message in [
        (lambda: Series(folder / "u.vtu"), "must end in .pvd"),
        (lambda: Series(folder / "u.pvd").write({"u": u}, np.nan), "finite"),
        (lambda: Series(folder / "other.pvd", resume=True).write({"u": u}, 0), "can be continued"),
        (lambda: film.add({"v": u}, 1), "Every frame"),
        (lambda: film.add({"u": ramp(mesh.create_unit_cube(COMM, 2, 1, 1), 1)}, 1), "Series"),
        (Animation(folder / "empty.gif").save, "no frame"),
    ]:
        with pytest.raises(InputError, match=message):
            request()
