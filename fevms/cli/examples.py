"""fevms example: the bundled cases. The first line of each says what it shows."""

import json
import re
from importlib import resources

from fevms.case.spelling import suggest
from fevms.errors import InputError

_FOLDER = resources.files("fevms.case") / "examples"
_FILE_ENTRY = re.compile(r'^(file|facets) = "([^"]+)"', re.MULTILINE)


def _texts() -> dict[str, str]:
    files = sorted(_FOLDER.iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def listing() -> str:
    """Return a line for each case, and how to use one."""
    lines = [f"{name:<16}{text.splitlines()[0].removeprefix('# ')}" for name, text in _texts().items()]
    return "\n".join([*lines, "", "Start from one:  fevms example NAME > case.toml && fevms run case.toml"])


def text(name: str) -> str:
    """Return one case file, with full paths to its mesh and data, so that it runs from any folder."""
    texts = _texts()
    if (key := name.lower().removesuffix(".toml")) not in texts:
        raise InputError(f"there is no example {name!r}. {suggest(name, texts)}")
    return _FILE_ENTRY.sub(_with_full_path, texts[key])


def _with_full_path(entry: re.Match[str]) -> str:
    return f"{entry[1]} = {json.dumps(str(_FOLDER / entry[2]), ensure_ascii=False)}"
