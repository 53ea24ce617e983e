"""fevms run."""

import json
import signal
import sys
from pathlib import Path

from fevms import stack
from fevms.cli.failures import never_alone
from fevms.cli.table import table
from fevms.cli.terminal import Stages, say
from fevms.parallel import on_root


def run_command(path: Path, out: Path, summary_only: bool, show: bool, started: float) -> None:
    """Solve the case in a file and publish its results in `out`."""
    comm = stack.world()
    with stack.with_remedy():  # reading needs UFL
        from fevms.case.reading.case import read_case
    case = on_root(comm, lambda: read_case(path))  # before DOLFINx loads, so that a typo is reported at once
    stack.load()
    # PETSc would answer both with a crash report.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    from fevms.cli.files import Files
    from fevms.cli.pictures import Film, draw
    from fevms.output.files import unwritable
    from fevms.output.staging import staged
    from fevms.run.diagnostics import Doubts
    from fevms.run.recording import Recording, resumption_key
    from fevms.run.run import run
    from fevms.run.summary import summarize

    # mpiexec hides the terminal behind a pipe.
    stages, doubts = Stages(started, shown=sys.stdout.isatty() or comm.size > 1), Doubts()
    doubts.add(*case.notices)
    key = resumption_key(case, with_fields=not summary_only)
    with staged(out, comm, key) as folder, never_alone(), doubts.collecting():
        files, film = Files(folder), Film(folder)
        recording = Recording(folder, [] if summary_only else [files, film])
        with recording.tidy_on_failure(comm):
            result = run(case, comm, stages, recording)
        summary = summarize(result)
        if not summary_only:
            with stages("fields"):
                files.write(result)
            with stages("pictures"):
                draw(result, folder)
                recording.forget(comm)
                film.save()
        summary |= {"warnings": list(doubts), "seconds": stages.seconds()}

        def write_summary() -> None:
            try:
                (folder / "summary.json").write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
            except OSError as error:
                raise unwritable(out, error) from error

        on_root(comm, write_summary)
    say(f"{table(summary)}\n\nresults in {out}, after {summary['seconds']['total']:.1f} s")
    if show:
        with doubts.collecting():
            draw(result, None)
    for warning in doubts:
        say(f"warning: {warning}", sys.stderr)
