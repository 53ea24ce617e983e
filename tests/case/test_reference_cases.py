"""The cases of docs/validation.md."""

import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from running import summary_of
from support import in_parallel

CASES = Path(__file__).parent / "references"
EXPECTED = json.loads((CASES / "expected.json").read_text())
ON_SEVERAL_RANKS = ["layer-1d-l2", "poisson-2d-mixed-constant", "eriksson-johnson", "nafems-t4", "gmres"]


@pytest.mark.parametrize("name", in_parallel(EXPECTED, ON_SEVERAL_RANKS))
def test_case_meets_its_reference(folder, name):
    summary = summary_of(folder, CASES / f"{name}.toml")
    assert summary["warnings"] == []
    for path, check in EXPECTED[name].items():
        found = reduce(lambda part, key: part[int(key) if key.isdigit() else key], path.split("."), summary)
        if "between" in check:
            assert check["between"][0] <= found <= check["between"][1]
        else:
            np.testing.assert_allclose(found, check["value"], rtol=0, atol=check["tolerance"], err_msg=path)
