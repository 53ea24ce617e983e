"""fevms run."""

import json
import signal
import sys
from pathlib import Path

from fevms import stack
from fevms.case.reading.case import read_case
from fevms.cli.failures import never_alone
from fevms.cli.terminal import Stages, say, table
from fevms.parallel import on_root


def run_command(path: Path, out: Path, summary_only: bool, show: bool, started: float) -> None:
    """Solve the case in a file and publish its results in `out`."""
    comm = stack.world()
    case = on_root(comm, lambda: read_case(path))  # before DOLFINx loads, so that a typo is reported at once
    stack.load()
    # PETSc would answer both with a crash report.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    from fevms.case.running.run import run
    from fevms.case.running.summary import summarize
    from fevms.cli.results import Results
    from fevms.output.files import unwritable
    from fevms.output.staging import staged

    # mpiexec hides the terminal behind a pipe.
    stages = Stages(started, shown=sys.stdout.isatty() or comm.size > 1)
    with staged(out, comm) as folder, never_alone():
        result = run(case, comm, stages)
        summary, results = summarize(result), Results(result.attempt)
        if not summary_only:
            with stages("fields"):
                results.write_fields(folder)
            with stages("pictures"):
                summary["warnings"] += results.draw(folder)
        summary["seconds"] = stages.seconds()

        def write_summary() -> None:
            try:
                (folder / "summary.json").write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
            except OSError as error:
                raise unwritable(out, error) from error

        on_root(comm, write_summary)
    say(f"{table(summary)}\n\nresults in {out}, after {summary['seconds']['total']:.1f} s")
    for warning in summary["warnings"] + (results.draw(None) if show else []):
        say(f"warning: {warning}", sys.stderr)
