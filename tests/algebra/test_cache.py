"""Compiled code is built once, and again if it is damaged."""

import pytest
from support import WORLD

from fevms.algebra import cache
from fevms.parallel import in_turn


@pytest.fixture
def builds(folder, monkeypatch):
    """Asks for one entry in an empty cache, and lists this rank's builds."""
    monkeypatch.setattr("dolfinx.jit.get_options", lambda: {"cache_dir": folder})
    built = []

    def build(into):
        built.append(into)
        (into / "code.c").write_text("source")
        (into / "code.so").write_bytes(b"library")

    return built, lambda: cache.entry("key", build)


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: (entry / "code.so").write_bytes(b"lib"),
        lambda entry: (entry / "code.so").write_bytes(b"lib\0\0\0\0"),
        lambda entry: (entry / "code.c").unlink(),
        lambda entry: (entry / "checksum").unlink(),
    ],
)
def test_a_damaged_entry_is_rebuilt(builds, damage):
    built, ask = builds
    assert ask() == ask() and len(built) == 1
    damage(ask())
    assert (ask() / "code.so").read_bytes() == b"library" and len(built) == 2


@pytest.mark.parallel
def test_one_rank_of_a_machine_builds_for_all(builds):
    built, ask = builds
    assert (in_turn(WORLD, ask) / "code.so").exists() and WORLD.allreduce(len(built)) == 1
