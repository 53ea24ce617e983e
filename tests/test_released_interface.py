"""A program written against a release keeps working: its names, arguments, defaults and flags stay."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from fevms.cli.main import main


@pytest.fixture(
    params=sorted((Path(__file__).parent / "stored").glob("interface-*.json")), ids=lambda p: p.stem
)
def release(request):
    return json.loads(request.param.read_text())


def find(path):
    module, _, members = path.partition(":")
    item = importlib.import_module(module)
    assert members.split(".")[0] in item.__all__
    for name in members.split("."):
        item = getattr(item, "__annotations__", {}).get(name) or getattr(item, name)
    return item


def test_every_released_name_is_there_with_its_arguments(release):
    for path, released in release["names"].items():
        item = find(path)
        if released is None:
            continue
        present = inspect.signature(item).parameters
        for position, (name, kind, default) in enumerate(released):
            parameter = present[name]
            if kind != "KEYWORD_ONLY":
                assert (list(present).index(name), parameter.kind.name) == (position, kind), (path, name)
            assert default is None or repr(parameter.default) == default, (path, name)
        added = [present[name] for name in present.keys() - {name for name, _, _ in released}]
        optional = inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL
        assert all(each.default is not each.empty or each.kind in optional for each in added), path


def test_every_released_flag_is_there(release, capsys):
    for command, flags in release["flags"].items():
        with pytest.raises(SystemExit) as stop:
            main([*command.split(), "--help"])
        usage = capsys.readouterr().out
        assert stop.value.code == 0
        assert all(flag in usage for flag in flags), command
