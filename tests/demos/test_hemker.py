"""Hemker's problem stays within its bounds, and its wake has the width that boundary-layer theory gives."""

import pytest


@pytest.mark.slow
def test_hemker(demo):
    numbers = demo("hemker", "wake profile")
    for tolerance in (0.03, 0.01):
        numbers.below(f"tolerance {tolerance}: (estimated error|overshoot)", tolerance, count=2)
    numbers.below("fine unknowns", 400_000, count=2)
    rough, fine = numbers.all("width of the layer")
    assert rough == pytest.approx(fine, rel=0.02)
    assert fine == pytest.approx(numbers["width of the error function"], rel=0.005)
