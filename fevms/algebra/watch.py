"""Tells when a form must be assembled again."""

import numpy as np
import ufl
from dolfinx import fem

from fevms import backend
from fevms.algebra.arrays import Array
from fevms.parallel import anywhere


class Watch:
    """Notices when a Constant or a Function of a form has taken other values, or its mesh has moved."""

    def __init__(self, form: ufl.Form, ignored: fem.Function | None = None) -> None:
        self._items = [each for each in (*form.constants(), *form.coefficients()) if each is not ignored]
        self._meshes = [backend.mesh_of(domain) for domain in form.ufl_domains()]
        self._seen: list[Array] | None = None

    def changed(self) -> bool:
        """Return, on all ranks, whether the data have changed since the last call. At first they have."""
        present = [item.x.array if isinstance(item, fem.Function) else item.value for item in self._items]
        present += [domain.geometry.x for domain in self._meshes]
        same = self._seen is not None and all(map(np.array_equal, present, self._seen))
        if changed := any(anywhere(domain.comm, not same) for domain in self._meshes):
            self._seen = [np.array(values) for values in present]
        return changed
