"""Runs a script of this folder in a process of its own, for libraries that a damaged file can take down."""

import json
import subprocess
import sys
from pathlib import Path

from fevms.meshes.contents import damaged


def run_child(script: str, request: object, seconds: float) -> tuple[bytes, str]:
    """What the script wrote in answer to `request`, which it gets as JSON, and its last complaint."""
    command = [sys.executable, "-P", str(Path(__file__).with_name(script))]
    try:
        child = subprocess.run(
            command, input=json.dumps(request).encode(), capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise damaged(f"its data could not be read within {seconds:.0f} s") from None
    if child.returncode < 0:
        return b"", "the reader crashed on it"
    return child.stdout, child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
