"""Whole runs of `fevms run`, beside the plain DOLFINx script and beside each other."""

import json
import sys
import tempfile
from pathlib import Path

from measuring import in_turn, print_table, run_once, under_mpi

HERE = Path(__file__).parent
FEVMS = [sys.executable, "-m", "fevms"]


def fevms_run(case, out, ranks=1):
    return under_mpi(ranks, [*FEVMS, "run", case, "--out", out, "--summary-only"])


def resized(name, cells, folder):
    """A bundled case with another number of coarse cells along each axis."""
    lines = (HERE / "cases" / f"{name}.toml").read_text().splitlines()
    path = folder / f"{name}-{cells}.toml"
    path.write_text("\n".join(f"cells = {cells}" if line.startswith("cells") else line for line in lines))
    return path


def both(run):
    return f"{run.seconds:.2f} s, {run.megabytes:,.0f} MB"


def against_plain(folder):
    rows = []
    for name in ("constant", "variable", "rough"):
        case = HERE / "cases" / f"{name}.toml"
        commands = [sys.executable, HERE / "plain_dolfinx.py", name], fevms_run(case, folder / "one")
        in_turn(*commands, repeats=1)  # compiles the forms
        plain, one, two = in_turn(*commands, fevms_run(case, folder / "two", ranks=2))
        integral = json.loads((folder / "one" / "summary.json").read_text())["integral"]["total"]
        difference = abs(integral - float(plain.output.split()[1].rstrip(",")))
        ratios = one.seconds / plain.seconds, one.megabytes / plain.megabytes
        on_two = f"{both(two)}: {one.seconds / two.seconds:.2f}× faster"
        rows.append(
            [name, both(plain), both(one), *(f"{r:.2f}" for r in ratios), f"{difference:.0e}", on_two]
        )
    header = ["case", "plain script", "fevms", "time ratio", "memory ratio", "integrals differ by", "2 ranks"]
    print_table("Against a plain script", header, rows)


def growth(folder):
    rows = []
    for name in ("constant", "variable"):
        small, large = in_turn(
            *(fevms_run(resized(name, cells, folder), folder / "one") for cells in (40, 128))
        )
        ratios = large.seconds / small.seconds, large.megabytes / small.megabytes
        rows.append([name, both(small), both(large), *(f"{ratio:.1f}" for ratio in ratios)])
    header = ["case", "410,881 unknowns", "4,198,401 unknowns", "time ratio", "memory ratio"]
    print_table("Ten times the unknowns", header, rows)


def extremes(folder):
    small = folder / "layer-1d.toml"
    small.write_text(run_once([*FEVMS, "example", "layer-1d"]).output)
    commands = fevms_run(small, folder / "one"), fevms_run(small, folder / "two")[:-1]
    in_turn(*commands, repeats=1)
    run_once(fevms_run(resized("multigrid", 2, folder), folder / "one"))
    large = [fevms_run(HERE / "cases" / "multigrid.toml", folder / "one", ranks) for ranks in (1, 2)]
    runs = in_turn(*commands, repeats=7) + in_turn(*large, repeats=1)
    names = ["layer-1d, summary only", "layer-1d, with fields and a picture"]
    names += [f"multigrid, 2,146,689 unknowns in 3D, {ranks}" for ranks in ("1 rank", "2 ranks")]
    print_table(
        "Small and large", ["run", "cost"], [[n, both(run)] for n, run in zip(names, runs, strict=True)]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for table in (against_plain, growth, extremes):
            table(Path(scratch))
