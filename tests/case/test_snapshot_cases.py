"""A case takes the components of a vector on a grid."""

from mpi4py import MPI

import numpy as np
import pytest

import fevms
from fevms.case.reader import read_case
from fevms.run.translation import Translation

CASE = """
mesh = { shape = "rectangle", cells = 2 }
data.w = { file = "u.npy", interpolation = "fourier", axes = "xyc", component = "y" }
equation = { diffusion = 1, source = "w" }
"""


def test_a_component_of_a_spectral_snapshot(tmp_path):
    x, y = 2 * np.pi * np.mgrid[0:1:0.2, 0:1:0.25]
    np.save(tmp_path / "u.npy", np.stack([np.cos(x), np.sin(2 * x - y)], axis=-1))

    def translated(text):
        (tmp_path / "case.toml").write_text(text)
        domain = fevms.meshes.box_domain("triangle", [[0, 0.3, 1]] * 2, MPI.COMM_SELF)
        return Translation(read_case(tmp_path / "case.toml"), domain)

    translation = translated(CASE)
    scales = fevms.Scales(translation.coarse, refine=1, degree=2)
    with pytest.warns(fevms.ResolutionWarning, match="cannot hold the modes of w"):
        forms = translation.equation.on(scales)
    (w,) = [function for function in forms.L.coefficients() if function.name == "w"]
    x, y, _ = 2 * np.pi * w.function_space.tabulate_dof_coordinates().T
    np.testing.assert_allclose(w.x.array, np.sin(2 * x - y), atol=1e-13)
    assert translation.cut_by_grids(scales) == []
    with pytest.raises(fevms.InputError, match="holds a vector"):
        translated(CASE.replace(', component = "y"', ""))
