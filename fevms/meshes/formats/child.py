"""Runs one of the isolated readers."""

import json
import subprocess
import sys
from pathlib import Path

from fevms.meshes.contents import damaged


def run_child(reader: str, request: object, seconds: float) -> tuple[bytes, str]:
    """Run a reader on a JSON `request`, and return its output and its last error message."""
    code = f"import sys; sys.path += sys.argv[1:]; from isolated.{reader} import main; main()"
    command = [sys.executable, "-P", "-c", code, str(Path(__file__).parent), str(Path(__file__).parents[3])]
    try:
        child = subprocess.run(
            command, input=json.dumps(request).encode(), capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise damaged(f"its data could not be read within {seconds:.0f} s") from None
    if child.returncode < 0:
        return b"", "the reader crashed on it"
    return child.stdout, child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
