"""Record what a release promises, in tests/stored/: its public names, and the summaries of its examples.

    python tools/pin_release.py interface
    python tools/pin_release.py summaries [EXAMPLE ...]

The fevms that Python imports is the one that is pinned. A file that exists is never replaced.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fevms
from fevms.cli.main import main

STORED = Path(__file__).parents[1] / "tests" / "stored"
RELEASE = fevms.__version__.rpartition(".")[0]
COMMANDS = ("run", "example", "doctor")
# These depend on the machine, or make a file long without pinning anything more.
_UNPINNED = ("report", "seconds", "ranks", "version", "residuals")
_TIMES_KEPT = 21


def shown(parameter: inspect.Parameter) -> str | None:
    """Return the text of a default, or None if there is none or it holds an address in memory."""
    text = repr(parameter.default)
    return None if parameter.default is parameter.empty or " at 0x" in text else text


def parameters(item: Any) -> list[list[str | None]] | None:
    """Return the name, kind and default of each public argument, or None for what cannot be called."""
    if not callable(item) or (inspect.isclass(item) and issubclass(item, BaseException)):
        return None
    return [
        [name, each.kind.name, shown(each)]
        for name, each in inspect.signature(item).parameters.items()
        if not name.startswith("_")
    ]


def public_names(module_name: str) -> Iterator[tuple[str, Any]]:
    """Yield each name in a module's `__all__`, with the members of its classes and its subpackages."""
    module = importlib.import_module(module_name)
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_names(item.__name__)
            continue
        yield f"{module_name}:{name}", parameters(item)
        if inspect.isclass(item):
            own = [base for base in item.__mro__ if base.__module__.startswith("fevms")]
            for member in sorted({member for base in own for member in vars(base) if member[0] != "_"}):
                yield f"{module_name}:{name}.{member}", parameters(getattr(item, member))


def flags(*command: str) -> list[str]:
    """Return the flags that the help of a command lists."""
    with contextlib.redirect_stdout(io.StringIO()) as usage, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return sorted(set(re.findall(r"--[a-z][a-z-]*", usage.getvalue())))


def pin_interface() -> None:
    """Write the public names and flags, one to a line."""
    commands = {"": [*flags(), *COMMANDS]} | {command: flags(command) for command in COMMANDS}
    names = ",\n".join(f"  {json.dumps(path)}: {json.dumps(each)}" for path, each in public_names("fevms"))
    with (STORED / f"interface-{RELEASE}.json").open("x") as file:
        file.write(f'{{\n "flags": {json.dumps(commands)},\n "names": {{\n{names}\n }}\n}}\n')


def thinned(history: Any, stride: int) -> Any:
    """Keep every `stride`-th time of each series in a history."""
    if isinstance(history, dict):
        return {name: thinned(each, stride) for name, each in history.items()}
    return history[::stride]


def pin_summary(case: Path) -> None:
    """Store an example as it is released, beside the summary that it gives."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "fevms", "run", str(case), "--out", out, "--summary-only"]
        subprocess.run(command, check=True, cwd=out, stdout=subprocess.DEVNULL)
        summary = json.loads(Path(out, "summary.json").read_text())
    summary = {name: value for name, value in summary.items() if name not in _UNPINNED}
    if "history" in summary:
        stride = max(1, (len(summary["history"]["time"]) - 1) // (_TIMES_KEPT - 1))
        summary["history"] = thinned(summary["history"], stride)
    folder = STORED / f"examples-{RELEASE}"
    folder.mkdir(exist_ok=True)
    with (folder / f"{case.stem}.json").open("x") as file:
        file.write(json.dumps(summary) + "\n")
    (folder / case.name).write_bytes(case.read_bytes())


if __name__ == "__main__":
    what, *chosen = sys.argv[1:]
    if what == "interface":
        pin_interface()
    else:
        for example in sorted((Path(fevms.__file__).parent / "case" / "examples").glob("*.toml")):
            if example.stem in chosen or not chosen:
                pin_summary(example)
