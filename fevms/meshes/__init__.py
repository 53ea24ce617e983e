"""Coarse meshes with named parts, from built-in shapes and from mesh files."""

from fevms import stack

stack.load()

from fevms.meshes.box import box_domain  # noqa: E402
from fevms.meshes.domain import Domain  # noqa: E402
from fevms.meshes.files import read_mesh  # noqa: E402

__all__ = ["Domain", "box_domain", "read_mesh"]
