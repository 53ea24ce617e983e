"""Whole runs of `fevms run`, beside the plain DOLFINx scripts and beside each other.

    python command_line.py [CASE ...] [ranks] [growth] [small] [multigrid]

Without arguments it prints all tables. With REPEATS=1 in the environment, each run is timed once.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from measuring import in_turn, print_table, run_once, under_mpi

HERE = Path(__file__).parent
FEVMS = [sys.executable, "-m", "fevms"]
VORTICES = "vortex", "vortex-implicit"
FLOWS = "cavity", "stirred", *VORTICES
CASES = "constant", "variable", "triangles", "curved", "hexahedra", "tetrahedra", "rough", *FLOWS
MESHES = {"triangles": (2, 33), "curved": (2, 25), "tetrahedra": (3, 7)}  # dimensions, points along an axis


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


def prepared(name, folder):
    """A case, copied into the folder, and then its mesh files if it has any, the flat one first."""
    paths = [shutil.copy(HERE / "cases" / f"{name}.toml", folder)]
    if name in MESHES:
        paths += [folder / f"{stem}.xdmf" for stem in (("flat", name) if name == "curved" else (name,))]
        run_once([sys.executable, HERE / "problems.py", *MESHES[name], *paths[1:]])
    return paths


def against_plain(name, folder):
    case, *mesh = prepared(name, folder)
    if name in VORTICES:
        script = HERE / "plain_vortex.py", case
    else:
        script = HERE / ("plain_flow.py" if name in FLOWS else "plain_dolfinx.py"), name, *mesh[:1]
    commands = [sys.executable, *script], fevms_run(case, folder / "one")
    in_turn(*commands, repeats=1)  # compiles the forms
    plain, one = in_turn(*commands)
    summary = json.loads((folder / "one" / "summary.json").read_text())
    answer = summary["kinetic_energy" if name in FLOWS else "integral"]["total"]
    difference = abs(answer / float(plain.output.split()[1]) - 1)
    ratios = (f"{getattr(one, cost) / getattr(plain, cost):.2f}" for cost in ("seconds", "cpu", "megabytes"))
    return [name, f"{summary['dofs']['fine']:,}", both(plain), both(one), *ratios, f"{difference:.0e}"]


def ranks(folder):
    def row(name):
        case = prepared(name, folder)[0]
        one, two = in_turn(*(fevms_run(case, folder / "one", count) for count in (1, 2)))
        return [name, both(one), both(two), f"{one.seconds / two.seconds:.2f}"]

    names = "constant", "variable", "triangles", "hexahedra", "cavity", "stirred", "vortex"
    print_table("A second rank", ["case", "1 rank", "2 ranks", "gain"], map(row, names))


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


def small(folder):
    case = folder / "layer-1d.toml"
    case.write_text(run_once([*FEVMS, "example", "layer-1d"]).output)
    commands = fevms_run(case, folder / "one"), fevms_run(case, folder / "two")[:-1]
    in_turn(*commands, repeats=1)
    runs = zip(["summary only", "with fields and a picture"], in_turn(*commands, repeats=7), strict=True)
    print_table("The example layer-1d", ["run", "cost"], [[name, both(run)] for name, run in runs])


def multigrid(folder):
    run_once(fevms_run(resized("multigrid", 2, folder), folder / "one"))
    case = HERE / "cases" / "multigrid.toml"
    rows = ([str(count), both(run_once(fevms_run(case, folder / "one", count)))] for count in (1, 2))
    print_table("Multigrid on 2,146,689 unknowns in 3D", ["ranks", "cost"], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (ranks, growth, small, multigrid)}
    chosen = sys.argv[1:] or [*CASES, *tables]
    with tempfile.TemporaryDirectory() as scratch:
        if names := [name for name in chosen if name not in tables]:
            header = "case, fine unknowns, plain script, fevms, time, CPU time, memory, answers differ by"
            rows = (against_plain(name, Path(scratch)) for name in names)
            print_table("Against a plain script", header.split(", "), rows)
        for name in filter(tables.get, chosen):
            tables[name](Path(scratch))
