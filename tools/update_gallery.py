"""Shrinks the pictures of the demos into docs/images. Run `make demos` first, for all of them or some."""

import argparse
from pathlib import Path

from PIL import Image

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
# The gallery's file: the demo's picture, and the width in pixels.
GALLERY = {
    "bases.png": ("bases/one_cell", 760),
    "green-1d.jpg": ("green_1d/kernels", 1200),
    "quadrature.png": ("green_1d/mu_g", 800),
    "poisson-1d.png": ("poisson_1d/scales_p1", 1100),
    "layer-1d.png": ("layer_1d/iteration_p2", 800),
    "residuals.png": ("layer_1d/residuals", 800),
    "green-2d.jpg": ("green_2d/kernels", 1100),
    "poisson-2d.jpg": ("poisson_2d/scales_p1", 900),
    "burgers.png": ("burgers/shock", 1100),
    "burgers-closure.png": ("burgers/closure_term", 1100),
    "ranking.png": ("learning/ranking", 1400),
    "cavity.jpg": ("cavity/velocity", 800),
    "cylinder.jpg": ("cylinder/vorticity", 760),
    "flow.png": ("shedding/vorticity", 1400),
    "turbulence.jpg": ("turbulence_2d/vorticity", 1400),
    "turbulence-budget.png": ("turbulence_2d/budget", 1000),
    "taylor-green.png": ("taylor_green/dissipation", 760),
    "taylor-green-vortices.jpg": ("taylor_green/vortices", 1000),
    "turbulent-channel.png": ("turbulent_channel/profiles", 1200),
    "shedding.png": ("shedding/history", 1100),
    "skew-advection.jpg": ("skew_advection/comparison", 820),
    "obstacle.jpg": ("obstacle/comparison", 1000),
    "hemker.jpg": ("hemker/wake", 1000),
    "elasticity.png": ("elasticity/deflection", 480),
    "homogenization.jpg": ("homogenization/flow", 900),
    "localization.png": ("localization/decay", 800),
    "decay.jpg": ("localization/kernels", 1000),
    "medium.jpg": ("many_sources/medium", 760),
    "many-sources.jpg": ("many_sources/comparison", 1000),
    "channels.jpg": ("channels/medium", 860),
    "channels-convergence.png": ("channels/convergence", 800),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="?", default=Path("results", "demos"))
    results = parser.parse_args().results
    for name, (picture, width) in GALLERY.items():
        if (source := results / f"{picture}.png").exists():
            image = Image.open(source).convert("RGB")
            image.thumbnail((width, 4 * width), Image.Resampling.LANCZOS)
            if name.endswith(".png"):
                smooth = name == "flow.png"  # a colour map, which few colours would cut into bands
                image = image.quantize(256) if smooth else image.quantize(128, Image.Quantize.MAXCOVERAGE)
            image.save(IMAGES / name, optimize=True, quality=85)
            print(name)


if __name__ == "__main__":
    main()
