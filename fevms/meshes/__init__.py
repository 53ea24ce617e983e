"""Coarse meshes with named parts, from built-in shapes and from files, and coefficients from data."""

from fevms import stack

stack.load()

from fevms.meshes.box import box_domain  # noqa: E402
from fevms.meshes.data.files import read_grid  # noqa: E402
from fevms.meshes.data.grids import grid_function  # noqa: E402
from fevms.meshes.domain import Domain  # noqa: E402
from fevms.meshes.files import read_mesh  # noqa: E402
from fevms.meshes.periodic import periods  # noqa: E402
from fevms.meshes.writing import write_mesh  # noqa: E402

__all__ = ["Domain", "box_domain", "grid_function", "periods", "read_grid", "read_mesh", "write_mesh"]
