"""Parses the command line and runs its command."""

import argparse
import gc
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from fevms import __version__
from fevms.cli import examples
from fevms.cli.failures import report
from fevms.cli.terminal import say

_STATUSES = (
    "exit status: 0 done; 1 broken installation; 2 bad input; 3 a solver failed or the tolerance was not met"
)


def program() -> NoReturn:
    """The fevms program."""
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
            say(examples.listing() if options.name is None else examples.text(options.name).rstrip("\n"))
        elif options.command == "doctor":
            from fevms.cli.doctor import examine

            return examine()
        else:
            from fevms.cli.run import run_command

            out = options.out or Path("results", options.case.stem)
            run_command(options.case, out, options.summary_only, options.show, started)
    except (Exception, KeyboardInterrupt) as error:
        return report(error)
    return 0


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
