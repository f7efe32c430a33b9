"""Local workers take one node after another, but never keep much memory or hide a death."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pytest

from fmrilica.execution.failures import KILLED
from fmrilica.execution.local import MAX_GROWTH_GB, LocalWorkers


@dataclass
class Task:
    """Stands in for a node, and notes which process ran it."""

    note: Path
    action: str = "nothing"
    mem_gb: float = 1
    n_procs: int = 1

    def run(self):
        self.note.write_text(str(os.getpid()))
        if self.action == "grow":
            np.ones(int(1.3 * MAX_GROWTH_GB * 2**30), np.uint8)
        elif self.action == "fail":
            raise ValueError("as asked")
        elif self.action == "die":
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture
def workers():
    found = LocalWorkers(2, 4)
    yield found
    found.stop()


def _run(workers, *tasks):
    """Return each task's process and failure."""
    for task in tasks:
        workers.start(task)
    failures = {}
    while workers.running:
        failures |= {task.note: failure for task, failure in workers.ended()}
    return [(int(task.note.read_text()), failures[task.note]) for task in tasks]


def test_small_nodes_share_a_process_that_ends_with_the_workflow(workers, tmp_path):
    (first,), (second,) = (_run(workers, Task(tmp_path / name)) for name in "ab")
    assert first == second == (first[0], None)
    assert first[0] != os.getpid()
    workers.stop()
    assert not psutil.pid_exists(first[0])


@pytest.mark.parametrize(
    ("action", "words"), [("grow", "None"), ("fail", "as asked"), ("die", KILLED)]
)
def test_a_process_ends_after_a_large_or_failed_node(workers, tmp_path, action, words):
    _run(workers, Task(tmp_path / "before"))
    ((process, failure),) = _run(workers, Task(tmp_path / "odd", action))
    assert words in str(failure)
    assert not psutil.pid_exists(process)
    assert _run(workers, Task(tmp_path / "after"))[0][1] is None


def test_a_waiting_process_that_was_killed_fails_no_node(workers, tmp_path):
    ((process, _),) = _run(workers, Task(tmp_path / "a"))
    os.kill(process, signal.SIGKILL)
    os.waitid(os.P_PID, process, os.WEXITED | os.WNOWAIT)
    assert _run(workers, Task(tmp_path / "b"))[0][1] is None


@pytest.mark.parametrize(("mem_gb", "n_left"), [(1, 2), (4, 1)])
def test_waiting_processes_make_room_for_a_node_that_needs_it(workers, tmp_path, mem_gb, n_left):
    both = _run(workers, Task(tmp_path / "a"), Task(tmp_path / "b"))
    _run(workers, Task(tmp_path / "c", mem_gb=mem_gb))
    assert sum(psutil.pid_exists(process) for process, _ in both) == n_left
