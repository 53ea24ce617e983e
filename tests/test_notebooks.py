"""The tutorial and the plots, in a real Jupyter kernel."""

import json
import os
import tempfile
from pathlib import Path

import pytest
from jupyter_client.manager import KernelManager

STEPS = sorted((Path(__file__).parents[1] / "docs" / "tutorial").glob("*.ipynb"))
# What the text of each step says of its results.
CLAIMS = {
    "1-two-scales": ["error < 1e-5", "leak < 1e-12", "plain.x.array.max() > 1.3"],
    "2-a-kernel": ["np.allclose(tau.x.array, textbook, rtol=1e-8, atol=0)", "distance < 1e-10"],
    "3-your-own-problem": [
        "error_at_probe(solution) < 1e-4 < error_at_probe(by_eye) and solution.estimate < 1e-4",
        "shares[-1] < 0.07 and shares[-1] / shares[0] < (counts[0] / counts[-1]) ** 0.45",
    ],
    "4-a-closure-model": [
        "over_time('upwind', 'correlation')[1][1] < 0.5 and ranking['upwind'].correlation > 0.99",
        "0.1 < ranking['upwind'].term_error < 0.3",
        "ranking['exact'].error < 1e-10 and ranking['galerkin'].error > 3 * ranking['upwind'].error",
    ],
    "5-a-flow": [
        "term.drain > 0",
        "of_model.error > 5 * of_response.error",
        "0 < of_model.correlation < 0.9",
    ],
    "6-ranking-models": [
        "list(ranking)[0] == 'grad-div' and list(ranking)[-1] == 'no model'",
        "ranking['grad-div'].error < 0.6 * min(ranking['WALE'].error, ranking['Smagorinsky'].error)",
        "all(abs(ranking[name].correlation) < 0.2 for name in list(ranking)[:-1])",
    ],
    "7-training-a-model": [
        "2 * ranking['learned'].error < min(ranking[name].error for name in rivals if name != 'learned')",
    ],
}


@pytest.fixture
def run(tmp_path):
    """Runs a cell in a new kernel, and returns how many pictures it displayed."""
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    # The path of a socket must be short.
    sockets = tempfile.TemporaryDirectory()
    manager = KernelManager(transport="ipc", ip=f"{sockets.name}/kernel")
    manager.start_kernel(cwd=str(tmp_path), env=environment)
    client = manager.client()
    client.start_channels()
    client.wait_for_ready(timeout=60)

    def run_cell(code):
        messages = []
        reply = client.execute_interactive(code, timeout=600, output_hook=messages.append)["content"]
        assert reply["status"] == "ok", "\n".join([code, *reply.get("traceback", [])])
        contents = [message["content"] for message in messages]
        assert not [content["text"] for content in contents if content.get("name") == "stderr"], code
        return sum("image/png" in content.get("data", {}) for content in contents)

    yield run_cell
    client.stop_channels()
    manager.shutdown_kernel(now=True)
    sockets.cleanup()


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step.stem)
def test_a_step_opens_with_a_question_holds_its_claims_and_ends_with_a_picture(step, run):
    cells = json.loads(step.read_text(encoding="utf-8"))["cells"]
    assert "?**" in "".join(cells[0]["source"]).split("\n\n")[1]
    assert not any(cell.get("outputs") for cell in cells), "clear the outputs before committing"
    pictures = [run("".join(cell["source"])) for cell in cells if cell["cell_type"] == "code"]
    assert cells[-1]["cell_type"] == "code" and pictures[-1] == max(pictures) == 1
    for claim in CLAIMS[step.stem]:
        run(f"assert {claim}")


def test_a_plot_appears_once_however_it_is_asked_for(run):
    run(
        """
from mpi4py import MPI
from dolfinx import mesh
from fevms.output import plot_fields, plot_lines, plot_surface
square, curves = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1), {"u": ([0, 1], [0, 1])}
"""
    )
    for cell, pictures in [
        ("plot_lines(curves)", 1),
        ("plot_lines(curves, show=True)", 1),
        ("figure = plot_lines(curves, show=True)", 1),
        ("figure", 1),
        ("figure = plot_lines(curves)", 0),
        ("plot_fields({'mesh': square})", 1),
        ("plot_fields({'mesh': square}, show=True)", 1),
        ("plot_surface([0, 1], [0, 1], [[0, 1], [1, 0]], show=True)", 1),
        # From here on pyplot displays figures too.
        ("import matplotlib.pyplot as plt; plot_lines(curves, ax=plt.subplots()[1])", 1),
        ("figure = plot_lines(curves, ax=plt.subplots()[1], show=True)", 1),
        ("plot_lines(curves, ax=plt.subplots()[1]); plt.show()", 1),
        ("for ax in plt.subplots(2)[1]: plot_lines(curves, ax=ax)", 1),
        ("plot_lines(curves)", 1),
        ("plot_lines(curves, show=True); plot_fields({'mesh': square}, show=True, as_figure=True)", 2),
    ]:
        assert run(cell) == pictures, cell
