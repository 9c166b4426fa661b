"""The memory and the cores that a process may use, from mock control groups and real ulimits."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import krylovqr
from krylovqr._backends import cgroups, explains_memory, threads
from krylovqr._backends.memory import memory_share, memory_size

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="about Linux")
MB = 10**6
V2 = "40 30 0:42 / {}/unified rw,relatime shared:9 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "41 30 0:36 {root} {{0}}/memory rw - cgroup cgroup rw,memory\n"
    "42 30 0:37 {root} {{0}}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "43 30 0:38 {root} {{0}}/cpuset rw - cgroup cgroup rw,cpuset"
)

#: /proc/self/cgroup, the mounts, the files under them, and the megabytes and cores that follow.
MACHINES = {
    "docker": (
        "0::/",
        V2,
        {"unified/memory.max": 50 * MB, "unified/cpu.max": "250000 100000"},
        (50, 2),
    ),
    "slurm, with the limits on the job and not on the task": (
        "0::/slurm/job_7/step_0/task_0",
        V2,
        {
            "unified/slurm/job_7/memory.max": 30 * MB,
            "unified/slurm/job_7/cpu.max": "400000 100000",
            "unified/slurm/job_7/step_0/memory.max": 40 * MB,
            "unified/slurm/job_7/step_0/task_0/memory.max": "max",
            "unified/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "unified/slurm/job_8/memory.max": 1,
        },
        (30, 4),
    ),
    "systemd": (
        "0::/user.slice/a:b.scope",
        V2,
        {
            "unified/user.slice/a:b.scope/memory.high": 20 * MB,
            "unified/user.slice/a:b.scope/memory.max": 60 * MB,
            "unified/user.slice/cpu.max": "5000 100000",
        },
        (20, 1),
    ),
    "version 1 beside an empty version 2": (
        "4:memory:/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/job\n0::/",
        V1.format(root="/") + "\n" + V2.format("{0}"),
        {
            "memory/job/memory.limit_in_bytes": 70 * MB,
            "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
            "cpu/job/cpu.cfs_quota_us": 150000,
            "cpu/job/cpu.cfs_period_us": 50000,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
        },
        (70, 3),
    ),
    "version 1 in a container, which sees its own group as the root": (
        "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
        V1.format(root="/docker/abc"),
        {"memory/memory.limit_in_bytes": 80 * MB, "memory/docker/abc/memory.limit_in_bytes": 1},
        (80, 16),
    ),
    "a group outside the mount": ("0::/../other", V2, {"unified/memory.max": 1}, (100, 16)),
    "files that make no sense": ("nonsense", "", {}, (100, 16)),
}


@pytest.fixture
def process(tmp_path, monkeypatch):
    """The /proc/self of a machine with 16 cores and 100 MB."""
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(threads, "allowed_cores", lambda: set(range(16)))
    monkeypatch.setattr("krylovqr._backends.memory._physical_memory", lambda: 100 * MB)
    cgroups.memory_limits.cache_clear(), cgroups.cpu_limits.cache_clear()
    yield tmp_path
    cgroups.memory_limits.cache_clear(), cgroups.cpu_limits.cache_clear()


@linux_only
@pytest.mark.parametrize("name", MACHINES)
def test_control_groups(name, process):
    groups, mounts, files, expected = MACHINES[name]
    top = process / "with blank"
    (process / "cgroup").write_text(groups + "\n")
    (process / "mountinfo").write_text(mounts.format(str(top).replace(" ", r"\040")) + "\n")
    for path, content in files.items():
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        (top / path).write_text(f"{content}\n")
    assert (memory_size() / MB, threads.usable_cores()) == expected


def test_no_control_groups_and_a_share(process):
    with memory_share(25 * MB):
        assert memory_size() == 25 * MB
    assert (memory_size(), threads.usable_cores()) == (100 * MB, 16)


@linux_only
def test_what_a_ulimit_leaves_can_be_allocated_and_no_more():
    code = """if True:
        import resource, numpy as np, pytest
        from krylovqr._backends.memory import memory_size
        for kind in resource.RLIMIT_AS, resource.RLIMIT_DATA:
            before = resource.getrlimit(kind)
            size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(kind, (size + 10**8, before[1]))
            np.empty(memory_size() - 10**7, np.uint8)
            with pytest.raises(MemoryError):
                np.empty(memory_size() + 10**7, np.uint8)
            resource.setrlimit(kind, before)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@explains_memory
def restarted(error, B=(), restart=None):
    raise error


@explains_memory
def automatic(error, B=()):
    restarted(error)


@pytest.mark.parametrize("reason", ["", "std::bad_alloc"])
def test_a_memory_error_is_never_empty(reason):
    with pytest.raises(MemoryError, match=r"^an allocation failed, .* may use [\d.]+ GB: lower `r"):
        restarted(MemoryError(reason))


def test_the_outermost_call_gives_the_advice():
    error = MemoryError("the basis needs 9 GB")
    error.add_note("On rank 1.")
    with pytest.raises(MemoryError) as caught:
        automatic(error)
    sent = pickle.loads(pickle.dumps(caught.value))
    assert str(sent) == "the basis needs 9 GB: solve for fewer columns at a time"
    assert sent.__notes__ == ["On rank 1."]


def test_numpys_reason_stays_and_so_does_a_users_own_error():
    class Own(MemoryError):
        pass

    with pytest.raises(Own):
        automatic(Own())
    with pytest.raises(MemoryError, match=r"^Unable to allocate .*: solve for fewer columns"):
        explains_memory(lambda B: np.empty(2**60, np.uint8))(None)


@pytest.mark.parametrize(
    ("call", "ending"),
    [
        (
            lambda A: krylovqr.block_gmres(A, np.ones(3)),
            "GB: lower `restart`, or solve for fewer.*",
        ),
        (lambda A: krylovqr.solve(A, np.ones(3)), "GB: solve for fewer columns at a time"),
        (
            lambda A: krylovqr.Solver(A, M=None) @ np.ones(3),
            "GB: solve for fewer columns at a time",
        ),
        (lambda A: krylovqr.cg(A, np.ones(3)), "GB"),
        (krylovqr.preconditioners.chebyshev, "GB"),
    ],
)
def test_public_calls_advise_only_what_they_offer(call, ending):
    def exhausted(x):
        raise MemoryError

    with pytest.raises(MemoryError, match=f"^an allocation failed.*{ending}$"):
        call(LinearOperator((3, 3), exhausted, dtype=float))
