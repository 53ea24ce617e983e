"""A program written against a release keeps working: its names, arguments, defaults and flags stay."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from fevms.cli.main import main

RELEASED = json.loads((Path(__file__).parent / "stored" / "interface-0.1.json").read_text())


def find(path):
    module, _, members = path.partition(":")
    item = importlib.import_module(module)
    assert members.split(".")[0] in item.__all__
    for name in members.split("."):
        item = getattr(item, "__annotations__", {}).get(name) or getattr(item, name)
    return item


def test_every_released_name_is_there_with_its_arguments():
    for path, released in RELEASED["names"].items():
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
        assert all(parameter.default is not parameter.empty for parameter in added), path


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_released_flag_is_there(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*command.split(), "--help"])
    usage = capsys.readouterr().out
    assert stop.value.code == 0
    assert all(flag in usage for flag in RELEASED["flags"][command])
