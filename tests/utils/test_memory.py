"""Batches, the refusal of requests that are too large, and the limits of control groups."""

import os

import pytest

from sktt._utils import memory
from sktt._utils.memory import TooLargeError, control_group_limits, require_memory, row_batches


@pytest.mark.parametrize(
    "n_rows, expected",
    [(0, []), (2, [(0, 2)]), (6, [(0, 3), (3, 6)]), (7, [(0, 3), (3, 6), (6, 7)])],
)
def test_batches_hold_each_row_once(n_rows, expected):
    assert [(batch.start, batch.stop) for batch in row_batches(n_rows, 3)] == expected


@pytest.fixture
def two_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 2 * 10**9)


def test_only_more_than_all_memory_is_refused(two_gigabytes):
    require_memory(2 * 10**9, "This", "Ask for less.")
    for caught_as in TooLargeError, MemoryError, ValueError:
        with pytest.raises(caught_as):
            require_memory(2 * 10**9 + 1, "This", "Ask for less.")


@pytest.mark.parametrize(
    "n_bytes, amount",
    [(12_345_678_901, "about 12.3"), (10**400, "more than 1e21")],
    ids=["large", "beyond a float"],
)
def test_a_refusal_states_both_sizes_and_the_remedy(two_gigabytes, n_bytes, amount):
    with pytest.raises(TooLargeError) as raised:
        require_memory(n_bytes, "The table", "Ask for less.")
    expected = f"The table needs {amount} GB of memory, and there are 2 GB. Ask for less."
    assert str(raised.value) == expected


@pytest.mark.parametrize("limits, expected", [([], 4000), ([9000], 4000), ([3000, 2000], 2000)])
def test_total_memory_is_the_tightest_limit(monkeypatch, limits, expected):
    system = {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 4}
    monkeypatch.setattr(os, "sysconf", system.__getitem__, raising=False)
    monkeypatch.setattr(memory, "control_group_limits", lambda: limits)
    assert memory.total_memory.__wrapped__() == expected  # This goes around the cache.


def test_a_system_that_does_not_tell_its_memory_gets_a_generous_limit(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "control_group_limits", lambda: [])
    assert memory.total_memory.__wrapped__() == 2**40


def write_files(root, text_of_path):
    for path, text in text_of_path.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(text)


def test_memory_limits_of_nested_control_groups(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job_7\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": "max\n",
        "sys/fs/cgroup/slurm/memory.max": "4096\n",
    }
    write_files(tmp_path, files)
    assert control_group_limits(tmp_path) == [4096]


def test_memory_limits_of_control_groups_of_version_1(tmp_path):
    files = {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:hugetlb,memory:/slurm/job:7\n",
        "sys/fs/cgroup/memory/slurm/job:7/memory.limit_in_bytes": "1024\n",
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "8192\n",
    }
    write_files(tmp_path, files)
    assert control_group_limits(tmp_path) == [1024, 8192]


def test_the_top_limit_counts_even_if_the_own_group_is_unknown(tmp_path):
    write_files(tmp_path, {"proc/self/cgroup": "garbled\n", "sys/fs/cgroup/memory.max": "512\n"})
    assert control_group_limits(tmp_path) == [512]


def test_a_system_without_control_groups_has_no_limits(tmp_path):
    assert control_group_limits(tmp_path) == []
