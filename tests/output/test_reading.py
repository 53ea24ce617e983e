"""Fields are read back from their files, on the same mesh or another."""

from importlib import resources

import numpy as np
import pytest
from dolfinx import fem
from support import WORLD

import fevms
from fevms.meshes import box_domain
from fevms.output import read_field, write_fields

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
MICRON = 1e-6


def cubic(x):
    x = x / MICRON
    return x[0] ** 3 - x[0] * x[1] ** 2 + 2 * x[0] * x[1] * x[2] + x[2]


def on_box(cell, ticks, degree, shape=()):
    domain = box_domain(cell, [MICRON * np.array(ticks)] * DIMENSIONS[cell], WORLD)
    return fem.functionspace(domain.mesh, ("P", degree, shape))


def interpolated(space, values):
    function = fem.Function(space)
    function.interpolate(values)
    return function


@pytest.mark.parallel
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_polynomial_arrives_whole_on_another_mesh(folder, cell):
    shape = (DIMENSIONS[cell],)
    fields = {"u": ((), cubic), "v": (shape, lambda x: np.outer([1, 2, 3][: shape[0]], cubic(x)))}
    for name, (shape, values) in fields.items():
        write_fields(folder / "old.pvtu", {name: interpolated(on_box(cell, [0, 0.3, 1], 3, shape), values)})
        space = on_box(cell, [0, 0.2, 0.7, 1], 4, shape)
        found = read_field(folder / "old.pvtu", name, space)
        np.testing.assert_allclose(found.x.array, interpolated(space, values).x.array, atol=1e-12)


@pytest.mark.parallel
def test_a_rough_field_on_curved_cells_comes_back_as_it_was(folder):
    domain = fevms.read_mesh(resources.files("fevms.case") / "examples" / "cylinder.msh", WORLD)
    space = fem.functionspace(domain.mesh, ("P", 3))
    rough = interpolated(space, lambda x: np.sin(300 * x[0] + 200 * x[1]))
    write_fields(folder / "old.pvtu", {"u": rough})
    np.testing.assert_allclose(read_field(folder / "old.pvtu", "u", space).x.array, rough.x.array, atol=1e-8)


@pytest.mark.parallel
def test_what_does_not_fit_is_refused(folder):
    space, path = on_box("triangle", [0, 0.5, 1], 1), folder / "old.pvtu"
    write_fields(path, {"u": interpolated(space, cubic)})
    for arguments, message in (
        ((path, "v", space), "has no field 'v'. It has u"),
        ((folder / "none.pvtu", "u", space), "cannot be read"),
        ((path, "u", on_box("triangle", [0, 0.5, 1.2], 1)), "reaches beyond"),
        ((path, "u", on_box("triangle", [0, 0.5, 1], 1, (2,))), "is a scalar in 2D"),
    ):
        with pytest.raises(fevms.InputError, match=message):
            read_field(*arguments)
