"""Making nodes that know what they work on and what they need."""

from importlib.metadata import version
from typing import Any

from nipype.pipeline.engine import Node

from fmrilica.formats.limits import BASE_GB
from fmrilica.interfaces.base import Step


class NodeMaker:
    """For the nodes of one run, subject or group. Messages call that its ``title``."""

    def __init__(self, title: str, source: str, threads: int = 1, mem_gb: float = BASE_GB) -> None:
        self._title, self._threads, self._mem_gb = title, threads, mem_gb
        self._common = {"source": source, "version": version("fmrilica")}

    def node(self, step: type[Step], name: str, **inputs: Any) -> Node:
        """Inputs that are None stay unset."""
        given = {key: value for key, value in inputs.items() if value is not None}
        node = Node(step(**self._common, **given), name, n_procs=1, mem_gb=self._mem_gb)
        node.title = self._title
        return node

    def threaded(self, step: type[Step], name: str, **inputs: Any) -> Node:
        node = self.node(step, name, **inputs)
        node.n_procs = self._threads
        return node

    def inline(self, step: type[Step], name: str, **inputs: Any) -> Node:
        """For work too small to be worth a process or a cluster job."""
        node = self.node(step, name, **inputs)
        node.run_without_submitting = True
        return node


def safe_name(name: str) -> str:
    """nipype allows no '+', which BIDS labels may have. No label has '--'."""
    return name.replace("+", "--")
