"""Pictures and files of DOLFINx functions. Matplotlib and PyVista load only when a picture is drawn."""

from fevms import stack

stack.load()

from fevms.output.animation import Animation  # noqa: E402
from fevms.output.fields import plot_fields  # noqa: E402
from fevms.output.lines import plot_lines  # noqa: E402
from fevms.output.reading import read_field  # noqa: E402
from fevms.output.rendering import RenderError  # noqa: E402
from fevms.output.series import Series  # noqa: E402
from fevms.output.surface import plot_surface  # noqa: E402
from fevms.output.vortices import plot_vortices  # noqa: E402
from fevms.output.vtu import write_fields  # noqa: E402

__all__ = [
    "Animation",
    "RenderError",
    "Series",
    "plot_fields",
    "plot_lines",
    "plot_surface",
    "plot_vortices",
    "read_field",
    "write_fields",
]
