"""The examples of a release give the summaries that they gave then, and its extensions still run."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from running import summary_of

import fevms

STORED = Path(__file__).parent / "stored"
SLOW = {"cooling-3d", "cylinder", "heated-cavity", "rough-2d", "shedding", "thin-layer-2d"}
# How a result was reached may change; what it is may not.
FREE = {"iterations", "warnings", "fine", "dofs", "truncation"}


def differences(stored, present, tolerance, path=""):
    """The paths of the stored values that the present summary lacks, or gives otherwise."""
    if isinstance(stored, dict):
        for name, value in stored.items():
            if name not in present:
                yield f"{path}.{name}"
            elif name not in FREE:
                yield from differences(value, present[name], tolerance, f"{path}.{name}")
    elif isinstance(stored, str):
        yield from [path] if stored != present else []
    elif stored is not None and stored != []:
        old, new = numbers(stored), numbers(present)
        known = np.isfinite(old)
        size = np.abs(old[known]).max(initial=0)
        if old.shape != new.shape or not (np.abs(old - new)[known] <= tolerance * max(size, 1)).all():
            yield path


def numbers(values):
    """An array with NaN for null, which may stand for a whole vector."""
    if not isinstance(values, list):
        return np.array(np.nan if values is None else values, float)
    return np.array(np.broadcast_arrays(*map(numbers, values)))


def thinned(history, stride):
    if isinstance(history, dict):
        return {name: thinned(each, stride) for name, each in history.items()}
    return history[::stride]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case, id=f"{case.parent.name}/{case.stem}", marks=[pytest.mark.slow] * (case.stem in SLOW)
        )
        for case in sorted(STORED.glob("examples-*/*.toml"))
    ],
)
def test_a_released_example_gives_its_summary(case, folder):
    for mesh in (Path(fevms.__file__).parent / "case" / "examples").glob("*.msh"):
        shutil.copy(mesh, folder)
    stored = json.loads(case.with_suffix(".json").read_text())
    present = summary_of(folder, case.read_text())
    if "history" in stored:
        stride = (len(present["history"]["time"]) - 1) // (len(stored["history"]["time"]) - 1)
        present["history"] = thinned(present["history"], stride)
    for kernels in (stored, present):
        kernels["kernels"] = {str(each["source"]): each["values"] for each in kernels["kernels"]}
    # A fine space that a search chose is promised only to its tolerance.
    assert not list(differences(stored, present, stored["fine"]["tolerance"] or 1e-6))


@pytest.mark.parametrize("guide", sorted(STORED.glob("contributing-*.md")), ids=lambda path: path.stem)
def test_the_extensions_of_a_released_guide_run(guide):
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", guide.read_text(), re.DOTALL):
        exec(block, scope)
    forms = scope["equation"].on(scope["scales"], "h10")
    left, right = fevms.evaluate(forms.solve().total, [0.25, 0.75])
    assert left == pytest.approx(-right) and 0.5 < right < 0.6
