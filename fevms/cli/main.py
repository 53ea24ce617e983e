"""Parses the command line and runs its command."""

import argparse
import gc
import os
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from fevms import __version__, stack
from fevms.cli.failures import never_alone, report
from fevms.cli.table import table
from fevms.cli.terminal import TerminalStages, say

_STATUSES = (
    "exit status: 0 done; 1 broken installation; 2 bad input; 3 a solver failed or the tolerance was not met"
)


def program() -> NoReturn:
    """Run the command line as a process of its own, and exit with its status."""
    # Imports make many objects and little garbage: collecting rarely, and not at exit, saves a fifth of
    # a small run.
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    started = time.perf_counter()
    options = _parser().parse_args(arguments)
    try:
        if options.command == "example":
            from fevms.cli import examples

            say(examples.listing() if options.name is None else examples.text(options.name).rstrip("\n"))
        elif options.command == "doctor":
            from fevms.cli.doctor import examine

            return examine()
        else:
            out = options.out or Path("results", options.case.stem)
            _run(options.case, out, options.summary_only, options.show, started)
    except (Exception, KeyboardInterrupt) as error:
        return report(error)
    return 0


def _run(path: Path, out: Path, summary_only: bool, show: bool, started: float) -> None:
    """Solve the case in a file, publish its results in `out`, and print the main ones."""
    comm = stack.world()
    stack.load()
    # PETSc would answer both with a crash report.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    from fevms.run.diagnostics import WarningLog
    from fevms.run.results import run_case

    stages = TerminalStages(started, shown=sys.stdout.isatty() or comm.size > 1)  # mpiexec hides the terminal
    run, summary = run_case(path, out, comm, stages, with_fields=not summary_only, guard=never_alone)
    say(f"{table(summary)}\n\nresults in {out}, after {summary['seconds']['total']:.1f} s")
    with (later := WarningLog()).collecting():
        for observer in run.observers if show else ():
            observer.show(run)
    for warning in (*summary["warnings"], *later):
        say(f"warning: {warning}", sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fevms",
        description="Resolved scales, fine scales and fine-scale Green's functions on DOLFINx.",
        epilog=_STATUSES,
    )
    parser.add_argument("--version", action="version", version=f"fevms {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    run = commands.add_parser(
        "run",
        help="solve a case file; also under mpiexec",
        description="Solve a case, print a table, and write summary.json, field files and pictures.",
        epilog=_STATUSES,
    )
    run.add_argument("case", type=Path, metavar="CASE.toml")
    run.add_argument(
        "--out", type=Path, metavar="DIR", help=f"where to write; by default results{os.sep}CASE"
    )
    run.add_argument("--summary-only", action="store_true", help="write summary.json alone")
    run.add_argument("--show", action="store_true", help="also open the pictures in windows")
    example = commands.add_parser("example", help="list the bundled cases, or print one to start from")
    example.add_argument("name", nargs="?", metavar="NAME")
    commands.add_parser("doctor", help="check versions, MPI, scalar type, compiler and rendering")
    return parser
