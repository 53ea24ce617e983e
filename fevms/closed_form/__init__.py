"""Green's functions and solutions in closed form, and G′ built from them in 1D. Needs NumPy alone."""

from fevms.closed_form.fine_scale import IntervalFineScaleGreen
from fevms.closed_form.interval import element_green, interval_green
from fevms.closed_form.layer import layer_gradient, layer_solution
from fevms.closed_form.rectangle import rectangle_green

__all__ = [
    "IntervalFineScaleGreen",
    "element_green",
    "interval_green",
    "layer_gradient",
    "layer_solution",
    "rectangle_green",
]
