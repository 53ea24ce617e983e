"""Runs a demo as a user does. Its test must then hold every printed number against the mathematics."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from support import run_python

ROOT = Path(__file__).parents[2]


class Numbers:
    """The lines `name = number` of a demo. Reading one ticks it off."""

    def __init__(self, printed):
        lines = re.findall(r"^  (\S.*?) += (\S+)$", printed, re.MULTILINE)
        self.printed, self.values = printed, {name: float(value) for name, value in lines}
        assert len(self.values) == len(lines), "a line is printed twice"
        self.unread = set(self.values)

    def all(self, pattern):
        names = [name for name in self.values if re.search(pattern, name)]
        assert names, f"no line matches {pattern!r} in\n{self.printed}"
        self.unread -= set(names)
        return np.array([self.values[name] for name in names])

    def __getitem__(self, pattern):
        (value,) = self.all(pattern)
        return value

    def below(self, pattern, bound, count=1):
        values = self.all(pattern)
        assert len(values) == count and (values <= bound).all(), (pattern, values, bound)


@pytest.fixture
def demo(tmp_path):
    """Runs a demo and checks its pictures. The test must then read every number."""
    runs = []

    def run(topic, pictures, ranks=1, arguments=(), **environment):
        script = ROOT / "demos" / f"demo_{topic}.py"
        options = {"cwd": tmp_path, "env": os.environ | environment}
        result = run_python(script, "--out", "out", *arguments, ranks=ranks, timeout=300, **options)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "Warning" not in result.stderr
        files = sorted((tmp_path / "out").glob("*.png"))
        assert [file.stem for file in files] == sorted(pictures.split()), result.stdout
        for file in files:
            # Axes and text are grey, and colour bars are narrow, so only data spread colour across.
            coloured = np.ptp(imread(file)[..., :3], axis=-1) > 0.2
            assert coloured.any(axis=0).mean() > 0.2, f"{file.name} is blank"
        runs.append(Numbers(result.stdout))
        return runs[-1]

    yield run
    assert not [name for numbers in runs for name in numbers.unread], "printed, but not checked"
