"""Running nodes on this host, so that failures are reported and nothing is left running."""

import ctypes
import multiprocessing
import os
import signal
import sys
from multiprocessing.connection import Connection, wait
from typing import Any

from nipype.pipeline.engine import Node

from fmrilica.execution.failures import KILLED
from fmrilica.execution.scheduler import Ended, outcome_of

_PR_SET_PDEATHSIG = 1
_WAKE_SECONDS = 0.2  # to show progress


class LocalWorkers:
    """A process for each node. Unlike a pool's, its memory is returned and its death is seen."""

    def __init__(self, nprocs: int, mem_gb: float) -> None:
        self._nprocs, self._mem_gb = nprocs, mem_gb
        self._workers: dict[Any, tuple[Node, Any]] = {}  # by the pipe that each answers on

    @property
    def running(self) -> list[Node]:
        return [node for node, _ in self._workers.values()]

    def has_room_for(self, node: Node) -> bool:
        """A node that asks for more than there is runs alone."""
        together = [*self.running, node]
        return len(together) == 1 or (
            sum(own.n_procs for own in together) <= self._nprocs
            and sum(own.mem_gb for own in together) <= self._mem_gb
        )

    def start(self, node: Node) -> None:
        context = multiprocessing.get_context("fork")  # so that no worker imports anything again
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(node, sender, os.getpid()))
        process.start()
        sender.close()
        self._workers[receiver] = (node, process)

    def ended(self) -> list[Ended]:
        return [self._collect(receiver) for receiver in wait(self._workers, _WAKE_SECONDS)]

    def _collect(self, receiver: Any) -> Ended:
        node, process = self._workers.pop(receiver)
        try:
            return node, receiver.recv()
        except EOFError:
            return node, KILLED
        finally:
            process.join()
            receiver.close()

    def stop(self) -> None:
        for _, process in self._workers.values():
            process.kill()
            process.join()


def _work(node: Node, sender: Connection, parent: int) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    if sys.platform == "linux":  # an orphan would write on into a folder that is no longer locked
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() == parent:
        sender.send(outcome_of(node))
