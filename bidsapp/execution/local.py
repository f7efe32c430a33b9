"""This module runs nodes on this host. It reports failures and leaves no process running."""

import ctypes
import multiprocessing
import os
import resource
import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from nipype.pipeline.engine import Node

from fmrilica.execution.failures import KILLED
from fmrilica.execution.scheduler import Ended, run_node
from fmrilica.workflows.memory import BASE_GB

MAX_GROWTH_GB = 0.15  # a worker whose memory has grown by more than this takes no further node
_PR_SET_PDEATHSIG = 1
_WAKE_SECONDS = 0.2  # to show progress


class _Worker:
    """A worker is a process that runs one node at a time. It begins with ``node``."""

    def __init__(self, node: Node) -> None:
        context = multiprocessing.get_context("fork")  # so that no worker imports anything again
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_work, args=(node, far_end, self.pipe, os.getpid()))
        self.process.start()
        far_end.close()
        self.node = node

    def take(self, node: Node) -> None:
        self.node = node
        with suppress(ConnectionError):  # a worker that was just killed is noticed in ``outcome``
            self.pipe.send(node)

    def outcome(self) -> tuple[str | None, bool]:
        """Return the node's traceback if it failed, and whether the worker can take another."""
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            return KILLED, False

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


class LocalWorkers:
    """This class runs nodes in other processes, and notices if one of them is killed.

    For a small node, a new process costs more than the work. So a process goes on to the next node,
    with all that it has loaded. It ends after a node that failed or that used much memory, which
    frees that memory.
    """

    def __init__(self, nprocs: int, mem_gb: float) -> None:
        self._nprocs, self._mem_gb = nprocs, mem_gb
        self._busy: list[_Worker] = []
        self._idle: list[_Worker] = []

    @property
    def running(self) -> list[Node]:
        return [worker.node for worker in self._busy]

    def has_room_for(self, node: Node) -> bool:
        """Say whether a node can start now. One that asks for more than is available runs alone."""
        together = [*self.running, node]
        return len(together) == 1 or (
            sum(other.n_procs for other in together) <= self._nprocs
            and sum(other.mem_gb for other in together) <= self._mem_gb
        )

    def start(self, node: Node) -> None:
        while self._idle and not self._idle[-1].process.is_alive():
            self._idle.pop().end()
        if self._idle:
            self._busy.append(self._idle.pop())
            self._busy[-1].take(node)
        else:
            self._busy.append(_Worker(node))
        free_gb = self._mem_gb - sum(other.mem_gb for other in self.running)
        while self._idle and len(self._idle) * BASE_GB > free_gb:  # they need memory too
            self._idle.pop().end()

    def ended(self) -> list[Ended]:
        """Wait briefly, and return the nodes that have ended, each with its outcome."""
        ready = wait([worker.pipe for worker in self._busy], _WAKE_SECONDS)
        return [self._collect(worker) for worker in list(self._busy) if worker.pipe in ready]

    def _collect(self, worker: _Worker) -> Ended:
        failure, goes_on = worker.outcome()
        if goes_on:
            self._idle.append(worker)
        else:
            worker.end()
        self._busy.remove(worker)
        return worker.node, failure

    def stop(self) -> None:
        for worker in {*self._busy, *self._idle}:
            worker.end()
        self._busy, self._idle = [], []


def _work(node: Node, pipe: Connection, parents_end: Connection, parent: int) -> None:
    """Run nodes in the worker process, and send the outcome of each to the parent."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for number in (signal.SIGINT, signal.SIGHUP):  # the parent gets them too, and ends its workers
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":  # die with the parent, as the folder is then no longer locked
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    parents_end.close()
    limit_gb = _peak_gb() + MAX_GROWTH_GB
    with suppress(EOFError, ConnectionError):  # the parent has gone
        while os.getppid() == parent:
            failure = run_node(node)
            pipe.send((failure, failure is None and _peak_gb() <= limit_gb))
            node = pipe.recv()


def _peak_gb() -> float:
    """Return the most memory that this process has used so far."""
    units_per_gb = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_gb
