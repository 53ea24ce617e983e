"""Timers and tables for the benchmarks."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from statistics import median

REPEATS = int(os.environ.get("REPEATS", "3"))


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu: float  # seconds of all processes together
    megabytes: float  # the peak of the largest process
    output: str


def under_mpi(ranks, command):
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return command if ranks == 1 else [launcher, "-n", str(ranks), *command]


def run_once(command):
    start = time.perf_counter()
    # Without an explicit environment the child would inherit what MPI set in this process.
    arguments = [str(part) for part in command]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=os.environ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return Measured(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, output
    )


def in_turn(*commands, repeats=REPEATS):
    """The median of each command's runs. They alternate, so that a busy machine slows all alike."""
    rounds = [[run_once(command) for command in commands] for _ in range(repeats)]
    return [
        Measured(
            *map(median, zip(*((r.seconds, r.cpu, r.megabytes) for r in runs), strict=True)), runs[-1].output
        )
        for runs in zip(*rounds, strict=True)
    ]


def timed(work, repeats=REPEATS):
    """The median time of a call, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return median(times), result


def print_table(title, header, rows):
    print(f"\n## {title}\n")
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(row) + " |", flush=True)
