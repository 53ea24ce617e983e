"""The fields of a mixed Function keep their values when they are taken apart."""

import numpy as np
import pytest
from support import awkward_mesh, points_in, random_function

import fevms


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_fields_of_high_degree_keep_their_values_on_turned_cells(cell):
    domain = awkward_mesh(cell)
    scales = fevms.Scales(fevms.coarse_space(domain, "stokes", 3), refine=0, degree=4)
    pair, points = random_function(scales.coarse), points_in(domain, 30)
    expected = fevms.evaluate(pair, points)
    velocity, pressure = fevms.split(pair)
    for copy in (velocity, scales.to_fine(pair.sub(0))):
        np.testing.assert_allclose(fevms.evaluate(copy, points), expected[:, :-1], atol=1e-11)
    np.testing.assert_allclose(fevms.evaluate(pressure, points), expected[:, -1], atol=1e-11)
    with pytest.raises(fevms.InputError, match="mixed space"):
        fevms.split(velocity)
