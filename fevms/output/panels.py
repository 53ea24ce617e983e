"""What a panel of a picture shows, whether Matplotlib or PyVista draws it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fevms.output.colours import Scale

# A flat plot has this area in pixels, within these limits. An oblique one is a square of this side.
_AREA, _WIDEST, _TALLEST = 580**2, 1300, 850
OBLIQUE_SIDE = 720


@dataclass
class Panel:
    """The contents of one panel, in the units of its axes."""

    title: str
    triangles: np.ndarray  # (triangles, 3, 4): x, y, z and the value
    edges: np.ndarray  # (segments, 2, 3)
    box: np.ndarray  # (2, 3), with no extent in z for a flat picture
    scale: Scale
    axes: tuple[str, str, str] = ("x", "y", "z")
    relief: bool = False  # z is a value, not a length
    solid: bool = False  # the triangles bound bodies, whose shape counts for more than their colour
    point: np.ndarray | None = None
    velocity: Sequence[np.ndarray] = ()  # triangles of each component, for streamlines
    streamlines: list[np.ndarray] = field(default_factory=list)  # their points (x, y), once drawn

    @property
    def flat(self) -> bool:
        return bool(self.box[0, 2] == self.box[1, 2])

    @property
    def shape(self) -> np.ndarray:
        """The sides of the box as they are shown: a slender domain is stretched across."""
        extent = self.box[1] - self.box[0]
        longest = extent[: 2 if self.relief else 3].max()
        shown = np.maximum(extent, longest / (7 if self.flat else 4))
        if self.relief:
            shown[2] = 0.62 * math.sqrt(shown[0] * shown[1])
        return shown

    @property
    def stretch(self) -> np.ndarray:
        """The factors that take the box to its shape."""
        extent = self.box[1] - self.box[0]
        return np.divide(self.shape, extent, out=np.ones(3), where=extent > 0)

    @property
    def pixels(self) -> np.ndarray:
        """The width and height of the plot."""
        if not self.flat:
            return np.array([OBLIQUE_SIDE, OBLIQUE_SIDE])
        sides = self.shape[:2]
        pixel = max(math.sqrt(sides.prod() / _AREA), sides[0] / _WIDEST, sides[1] / _TALLEST)
        return np.round(sides / pixel).astype(int)

    @property
    def edge_style(self) -> tuple[str, float, float]:
        """The colour, width in pixels and opacity of the edges, which are lighter where they are dense."""
        steps = np.diff(self.edges, axis=1)[:, 0] * self.stretch
        cover = np.linalg.norm(steps, axis=1).sum() / 2 / self.shape.max() / self.pixels.min()
        width, opacity = (1.5, 0.45) if cover < 0.04 else (1.0, 0.3 if cover < 0.15 else 0.15)
        colour = "white" if self.scale.colour_map == "viridis" else "#202020"
        return colour, width, opacity / (2 if len(self.velocity) else 1)
