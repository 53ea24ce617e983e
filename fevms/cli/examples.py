"""fevms example: the bundled cases. The first line of each says what it shows."""

from importlib import resources

from fevms.case.spelling import suggest
from fevms.errors import InputError


def _texts() -> dict[str, str]:
    files = sorted((resources.files("fevms.case") / "examples").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text("utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def listing() -> str:
    """A line for each case, and how to use one."""
    lines = [f"{name:<16}{text.splitlines()[0].removeprefix('# ')}" for name, text in _texts().items()]
    return "\n".join([*lines, "", "Start from one:  fevms example NAME > case.toml && fevms run case.toml"])


def text(name: str) -> str:
    """One case file."""
    texts = _texts()
    if (key := name.lower().removesuffix(".toml")) not in texts:
        raise InputError(f"there is no example {name!r}. {suggest(name, texts)}")
    return texts[key]
