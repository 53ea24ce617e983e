"""Models in case files."""

import json

import pytest
from running import status_of, summary_of, write

BURGERS = """
[mesh]
shape = "interval"
cells = 12
periodic = true
[equation]
diffusion = 0.02
velocity = "u"
initial = "0.3 + sin(2*pi*x)"
[coarse]
projector = "l2-nodal"
[fine]
refine = 2
degree = 3
[output]
probes = [0.25, 0.5]
[model.orthogonal]
[model.eddy]
type = "smagorinsky"
constant = 0.2
[time]
"""
TIME, ONLY = "end = 0.2\nsteps = 20\n", '[solver]\nmethod = "models"\n'


@pytest.mark.parallel
def test_without_a_fine_solve_the_models_give_the_same_and_nothing_is_compared(folder):
    beside = summary_of(folder, BURGERS + TIME + "[model.exact]\n")
    assert beside["models"]["exact"]["probes"] == pytest.approx(beside["probes"]["resolved"], abs=1e-9)
    alone = summary_of(folder, BURGERS + TIME + ONLY)
    assert (beside["truth"], alone["truth"], alone["dofs"]["fine"], alone["probes"]["total"]) == (
        True,
        False,
        None,
        None,
    )
    for name, model in alone["models"].items():
        assert model["error"] is None and model["correlation"] is None
        assert model["integral"] == pytest.approx(0.3)
        assert model["probes"] == pytest.approx(beside["models"][name]["probes"], abs=1e-5)
        assert model["drain"] == pytest.approx(beside["models"][name]["drain"], rel=1e-4)


@pytest.mark.parametrize("solver", ["", ONLY], ids=["beside", "alone"])
def test_a_later_end_goes_on_from_the_states_of_the_models(folder, solver):
    (folder / "whole").mkdir(exist_ok=True)
    whole = summary_of(folder / "whole", BURGERS + TIME + solver)
    summary_of(folder, BURGERS + "end = 0.1\nsteps = 10\n" + solver)
    extended = summary_of(folder, BURGERS + TIME + solver)
    assert extended["time"]["resumed_at"] == 10
    for name, model in whole["models"].items():
        for key in ("probes", "correlation", "best_constant", "drain"):
            assert extended["models"][name][key] == pytest.approx(model[key], abs=1e-8)
        assert len(extended["models"][name]["history"]["time"]) == 21


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["", ONLY], ids=["beside", "alone"])
def test_each_model_has_its_files_and_all_share_pictures(folder, solver):
    assert status_of(write(folder, BURGERS + "end = 0.1\ntolerance = 1e-3\n" + solver), folder / "out") == 0
    for name in (
        "models_history.png",
        "models_solution.png",
        "models/eddy/coarse.pvd",
        "models/eddy/coarse.pvtu",
    ):
        assert (folder / "out" / name).exists()
    assert (
        json.loads((folder / "out" / "summary.json").read_text())["models"]["eddy"]["history"]["time"][-1]
        == 0.1
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            "[model.smagorinski]",
            "model.smagorinski: there is no model of this name. Did you mean 'smagorinsky'",
        ),
        ("[model.supg]\ntau = 1", "model.supg.tau: the model supg has no such parameter. It takes constant"),
        ("[model.supg]\nconstant = -1", "model.supg.constant: -1.0 does not fit"),
        ("[model.wale]", "model.wale: it is a model of a flow"),
        ("[model.exact]\n" + ONLY, "model.exact: this needs the fine solution"),
        ('[model."../x"]\ntype = "supg"', "a model's name has"),
    ],
)
def test_a_model_that_cannot_be_meant_is_refused_before_any_solve(folder, capsys, monkeypatch, table, words):
    monkeypatch.setattr("fevms.run.run.Run.__init__", None)
    assert status_of(write(folder, BURGERS + TIME + table + "\n"), folder / "out") != 0
    assert words in " ".join(capsys.readouterr().err.split())
