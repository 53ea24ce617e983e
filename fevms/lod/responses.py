"""What patches answer to loads on their centres."""

from dataclasses import dataclass

import numpy as np

from fevms.algebra.arrays import Array, Indices, add_at, chunks, multiply


@dataclass(frozen=True)
class Responses:
    """Solutions on some patches. Equal patches with equal loads share theirs."""

    centres: Indices  # (patches,)
    kinds: Indices  # (patches,)
    values: Array  # (kinds, unknowns + 1, columns)
    places: Indices  # (kinds, members, ports) the unknown at each port of each cell of the patch

    def at_ports(self, patches: slice) -> Array:
        """The solutions on some of the patches, shape (patches, members, ports, columns)."""
        kinds = self.kinds[patches]
        return self.values[kinds[:, None, None], self.places[kinds]]

    def add_to(self, at_ports: Array, members: Indices, weights: Array) -> None:
        """Add each patch's combination of its columns to an array of shape (cells, ports).

        Args:
            members: The cells of every patch.
            weights: Shape (cells, columns).
        """
        (_, size, columns), (_, count, width) = self.values.shape, self.places.shape
        for part in chunks(len(self.centres), size * columns):
            centres, kinds = self.centres[part], self.kinds[part]
            combined = multiply(self.values, kinds, weights[centres, :columns, None])[..., 0]
            terms = combined[np.arange(len(kinds))[:, None, None], self.places[kinds]]
            ports = members[centres, :count, None] * at_ports.shape[1] + np.arange(width)
            add_at(at_ports.reshape(-1, 1), ports, terms)
