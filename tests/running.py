"""Runs case files through the command line's entry point, in this process."""

import json

from support import WORLD

from fevms.cli.main import main


def write(folder, text, name="case.toml"):
    if WORLD.rank == 0:
        (folder / name).write_text(text)
    WORLD.barrier()
    return folder / name


def status_of(case, out, *flags):
    status = main(["run", str(case), "--out", str(out), *flags])
    WORLD.barrier()
    return status


def summary_of(folder, case, *flags):
    """The summary of a case, given as a path or as text."""
    path = write(folder, case) if isinstance(case, str) else case
    assert status_of(path, folder / "out", *(flags or ["--summary-only"])) == 0
    summary = json.loads((folder / "out" / "summary.json").read_text())
    WORLD.barrier()
    return summary
