"""The limits on memory that batch systems and containers set."""

import resource

from mpi4py import MPI

import pytest

from fevms import memory


def machine(root, groups, files):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/memory.max": 5000,
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_8/memory.max": 1,
            },
        ),
        (
            "4:cpu,cpuacct:/other\n3:memory:/slurm/job_7/step_0\n0::/",
            {"memory/memory.limit_in_bytes": 2**62, "memory/slurm/job_7/memory.limit_in_bytes": 5000},
        ),
        ("0::/", {"memory.max": 5000}),
        ("3:memory:/docker/abc", {"memory/memory.limit_in_bytes": 5000}),
    ],
    ids=["Slurm 2", "Slurm 1", "container 2", "container 1"],
)
def test_the_least_limit_above_a_process_counts(tmp_path, groups, files):
    assert min(memory.cgroup_limits(machine(tmp_path, groups, files))) == 5000


def test_a_limit_on_the_address_space_counts(monkeypatch):
    def limit(kind):
        return (2**36 if kind == resource.RLIMIT_AS else resource.RLIM_INFINITY, resource.RLIM_INFINITY)

    monkeypatch.setattr(resource, "getrlimit", limit)
    assert 2**35 < memory.address_space_left() < 2**36
    monkeypatch.setattr(memory, "address_space_left", lambda: 1e6)
    assert memory.usable_memory(MPI.COMM_SELF) == 1e6
