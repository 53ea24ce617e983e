"""Finds out whether this machine can render, and opens PyVista plotters the way that works on it."""

from __future__ import annotations

import functools
import importlib
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyvista

_WINDOW_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_WINDOWLESS = ("vtkEGLRenderWindow", "vtkOSOpenGLRenderWindow")
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderer, vtkRenderWindow, vtkWindowToImageFilter

window, renderer, image = vtkRenderWindow(), vtkRenderer(), vtkWindowToImageFilter()
renderer.SetBackground(1, 0, 0)
window.SetOffScreenRendering(True)
window.SetSize(8, 8)
window.AddRenderer(renderer)
window.Render()
image.SetInput(window)
image.ReadFrontBufferOff()
image.Update()
if image.GetOutput().GetPointData().GetScalars().GetTuple3(0) == (255, 0, 0):
    print(window.GetClassName())
"""


class RenderError(RuntimeError):
    """This machine cannot draw the picture or open its window; the message gives the remedy."""


def probe() -> str:
    """Return the name of the VTK window class that renders here, or raise RenderError."""
    window = _working_window(os.environ.get(_WINDOW_VARIABLE, ""), os.environ.get("DISPLAY", ""))
    if not window:
        raise RenderError(
            "This machine cannot render pictures: VTK found no working OpenGL. On Debian or Ubuntu, run: "
            "sudo apt-get install libegl1 libgl1 libgl1-mesa-dri"
        )
    return window


@functools.cache
def _working_window(chosen: str, display: str) -> str:
    """Return a window class that works, tried in other processes: VTK crashes without OpenGL."""
    candidates = [chosen] if chosen or display or sys.platform != "linux" else []
    for candidate in candidates if chosen else [*candidates, *_WINDOWLESS]:
        environment = {name: value for name, value in os.environ.items() if name != _WINDOW_VARIABLE}
        try:
            result = subprocess.run(
                [sys.executable, "-P", "-c", _PROBE],
                env=environment | ({_WINDOW_VARIABLE: candidate} if candidate else {}),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=60,
            )
        except (OSError, subprocess.TimeoutExpired):
            continue
        if result.returncode == 0 and result.stdout.strip().endswith("RenderWindow"):
            return result.stdout.split()[-1]
    return ""


def load_pyvista() -> ModuleType:
    with warnings.catch_warnings():
        # It imports a progress bar, which in a notebook without widgets asks for them.
        warnings.filterwarnings("ignore", "IProgress not found")
        return importlib.import_module("pyvista")


def open_plotter(
    shape: tuple[int, int], size: tuple[int, int], *, off_screen: bool = True
) -> pyvista.Plotter:
    """Return an empty plotter of `shape` panels and `size` pixels."""
    window = probe()
    if not off_screen and window in _WINDOWLESS:
        raise RenderError(
            "Cannot open a window: there is no display with OpenGL. Run on a desktop or through ssh -X. "
            "Pictures can still be saved to files."
        )
    pyvista = load_pyvista()
    theme = pyvista.themes.DocumentTheme()
    theme.jupyter_backend = pyvista.global_theme.jupyter_backend
    with _starting(window):
        plotter = pyvista.Plotter(
            shape=shape,
            window_size=list(size),
            off_screen=off_screen,
            border=False,
            lighting="none",
            theme=theme,
        )
        if off_screen:
            plotter.render_window.Initialize()
    return plotter


@contextmanager
def _starting(window: str) -> Iterator[None]:
    """Steer VTK to the window class that works, and mute what drivers print while they look for a GPU."""
    chosen = os.environ.get(_WINDOW_VARIABLE)
    if window in _WINDOWLESS:
        os.environ[_WINDOW_VARIABLE] = window
    stderr = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)
        os.environ.pop(_WINDOW_VARIABLE, None)
        if chosen is not None:
            os.environ[_WINDOW_VARIABLE] = chosen
