"""Runs demos, each into a folder of its own. `make paper`, `make demos` and the Docker image call this."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

DEMOS = Path(__file__).resolve().parents[1] / "demos"
PAPER = ["layer_1d", "green_1d", "poisson_2d", "green_2d", "poisson_1d", "bases"]


def require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        sys.exit(
            f"error: user {os.getuid()} cannot write to {folder} ({error.strerror}). With Docker, create the "
            'folder before mounting it, and pass --user "$(id -u):$(id -g)".'
        )


def run_demo(topic: str, out: Path, scratch: str) -> tuple[bool, str]:
    """Whether the demo succeeded, and all that it printed under a heading."""
    started = time.perf_counter()
    result = subprocess.run(
        [sys.executable, DEMOS / f"demo_{topic}.py", "--out", out / topic],
        cwd=scratch,
        # The demos already share the cores between them.
        env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
    verdict = f"FAILED with status {result.returncode}" if result.returncode else "done"
    heading = f"== {topic}: {verdict} after {time.perf_counter() - started:.0f} s"
    return result.returncode == 0, f"{heading}\n{result.stdout}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="DIR", help="each demo writes to DIR/<topic>")
    known = sorted(path.stem.removeprefix("demo_") for path in DEMOS.glob("demo_*.py"))
    choices = f"all, or some of: {', '.join(known)}"
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"{choices}; default: the paper's figures")
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    topics = known if arguments.topics == ["all"] else list(dict.fromkeys(arguments.topics or PAPER))
    if unknown := [topic for topic in topics if topic not in known]:
        parser.error(f"there is no demo '{unknown[0]}'. Choose {choices}")
    require_writable(out)
    print(f"Running {len(topics)} demos, two at a time, into {out}\n", flush=True)

    failed = []
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        # By default DOLFINx waits only 10 s for a form that the other demo is compiling.
        Path(scratch, "dolfinx_jit_options.json").write_text(json.dumps({"timeout": 120}))
        jobs = {pool.submit(run_demo, topic, out, scratch): topic for topic in topics}
        try:
            for job in as_completed(jobs):
                succeeded, report = job.result()
                print(report, flush=True)
                if not succeeded:
                    failed.append(jobs[job])
        finally:
            pool.shutdown(cancel_futures=True)
    if failed:
        sys.exit(f"error: {len(failed)} of {len(topics)} demos failed: {', '.join(sorted(failed))}")
    print(f"All {len(topics)} demos ran. Their results are in {out}")
    if not arguments.topics:
        print(f"Name other demos to run them: {', '.join(topic for topic in known if topic not in topics)}")


if __name__ == "__main__":
    main()
