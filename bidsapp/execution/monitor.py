"""This module watches a running workflow: it shows the progress and explains the failures."""

import logging
from pathlib import Path

from nipype.pipeline.engine import Node

from fmrilica.execution import console, failures
from fmrilica.execution.console import Screen, log
from fmrilica.execution.signals import raise_if_stopped
from fmrilica.formats.io.errors import NoSpace, UserError
from fmrilica.interfaces.base import PROGRESS_FILE
from fmrilica.workflows.nodes import describe

MAX_BARS = 12


class Monitor:
    """A monitor shows progress, and collects the ``errors`` and the names of ``finished`` nodes."""

    def __init__(self, screen: Screen, log_file: Path) -> None:
        self._screen, self._log_file = screen, log_file
        self.errors: list[UserError] = []
        self.finished: set[str] = set()

    def on_start(self, node: Node) -> None:
        log.debug("%s", describe(node))

    def on_poll(self, running: list[Node], n_done: int, n_nodes: int) -> None:
        raise_if_stopped()
        if self._screen.is_due:
            bars = {describe(node): _read_progress(node) for node in running[:MAX_BARS]}
            self._screen.show({"All steps": (n_done, n_nodes)} | bars)

    def on_success(self, node: Node) -> None:
        self.finished.add(node.fullname.partition(".")[2])

    def on_failure(self, node: Node, traceback: str) -> None:
        """Record a node's failure. Raise it to end the job if all other nodes would fail too."""
        raise_if_stopped()
        error = failures.explain(traceback, describe(node))
        if error is None:
            console.to_file(logging.ERROR, traceback)
            error = UserError(
                f"{describe(node)} failed: {traceback.strip().splitlines()[-1].strip()}. "
                f"This is a bug in fmrilica. Please report it, and attach the log file "
                f"{self._log_file}."
            )
        if isinstance(error, NoSpace | failures.WorkerLost):
            raise error
        self.errors.append(error)


def _read_progress(node: Node) -> tuple[int, int | None]:
    """Return how many parts of a node's work are done, and their total if it is known."""
    try:
        done, total = (Path(node.output_dir()) / PROGRESS_FILE).read_text().split()
    except (OSError, ValueError):  # the node writes no progress, or is writing it just now
        return 0, None
    return int(done), int(total)
