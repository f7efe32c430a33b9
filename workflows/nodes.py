"""This module makes nodes that know which data they work on and which resources they need."""

import json
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from fmrilica.algorithms.methods import METHODS
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.derivatives.cohorts import Cohort
from fmrilica.formats.derivatives.outputs import FORMAT_VERSION
from fmrilica.formats.derivatives.provenance import installed_version
from fmrilica.interfaces.base import MANIFEST, Step
from fmrilica.workflows.memory import BASE_GB, group_memory_gb, memory_gb

# Progress lines and errors say what a node does in these words, by the name of its interface.
ACTIVITIES = {
    "DetectBadVolumes": "finding dummy scans and bad volumes",
    "Realign": "correcting head motion",
    "FindBrain": "preparing the brain mask",
    "FindGrayordinates": "preparing the surface mask",
    "TabulateMotion": "measuring head motion",
    "Register": "registering to MNI space",
    "CropAnatomy": "preparing the T1-weighted image",
    "Prepare": "smoothing and filtering",
    "FindRegions": "finding tissue regions for labelling",
    "PrepareVolumeTwin": "preparing the anatomy for labelling",
    "FitGlm": "fitting the task model",
    "SweepOrders": "comparing numbers of components",
    "Decompose": "running {method}",
    "Describe": "measuring and labelling the {method} components",
    "Publish": "saving the {method} results",
    "Clean": "denoising",
    "CompareMethods": "comparing methods",
    "ParticipantReport": "writing the report",
    "MatchCohort": "matching components",
    "PublishGroup": "saving the group components",
    "RegressFromDerivatives": "running dual regression",
    "RegressPreparedRun": "running dual regression",
    "GatherNetworks": "summarising the dual regressions",
    "CompareGroups": "running the statistical tests",
    "GroupReport": "writing the report",
}


def describe(node: Node) -> str:
    """Say which data a node works on and what it does, as in "sub-01: writing the report"."""
    activity = ACTIVITIES.get(type(node.interface).__name__, node.name)
    if "{method}" in activity:
        activity = activity.format(method=METHODS[node.inputs.method].title)
    return f"{node.title}: {activity}"


def is_intact(node: Node) -> bool:
    """Return True if all files that a node wrote are still complete and in the same place.

    Scratch disks get purged, and folders get moved.
    """
    folder = Path(node.output_dir())
    try:
        sizes = json.loads((folder / MANIFEST).read_text())
        complete = all(Path(path).stat().st_size == size for path, size in sizes.items())
    except (OSError, ValueError):
        return False
    in_place = all(Path(path).is_relative_to(folder.resolve()) for path in sizes)
    return complete and in_place and (folder / f"result_{node.name}.pklz").exists()


class _Node(Node):
    """This is a nipype node that trusts its cache only if its files are intact."""

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        return super().is_cached(rm_outdated) if is_intact(self) else (False, False)

    def run(self, updatehash: bool = False) -> Any:
        """Run the node, also if the name of one of its folders contains "_unfinished".

        nipype marks a node as done by deleting that word from a marker's whole path, which then
        fails.
        """
        try:
            return super().run(updatehash)
        except FileNotFoundError:
            folder = Path(self.output_dir())
            markers = list(folder.glob("_0x*_unfinished.json"))
            if not (markers and "_unfinished" in str(folder)):
                raise
            markers[0].rename(folder / markers[0].name.replace("_unfinished", ""))
            return self.result


class NodeMaker:
    """This makes the nodes of one run, subject or group, which messages call by its ``title``."""

    def __init__(self, title: str, source: str, threads: int = 1, mem_gb: float = BASE_GB) -> None:
        self.title, self._threads, self._mem_gb = title, threads, mem_gb
        version = f"{installed_version('fmrilica')} {FORMAT_VERSION}"
        self._common = {"source": source, "version": version}

    @classmethod
    def for_run(cls, run: Run, threads: int) -> "NodeMaker":
        return cls(run.name, str(run.bold), threads, memory_gb(run.shape))

    @classmethod
    def for_cohort(cls, cohort: Cohort, threads: int) -> "NodeMaker":
        title = f"{cohort.target.name}_desc-{cohort.target.method}"
        source = f"{cohort.target.root} ({title})"
        return cls(title, source, threads, group_memory_gb(len(cohort.runs)))

    def workflow(self, suffix: str = "", *nodes: Node) -> Workflow:
        """Return a workflow with these ``nodes``, named after the title and ``suffix``."""
        workflow = Workflow(safe_name(self.title + suffix))
        workflow.add_nodes(nodes)
        return workflow

    def node(self, step: type[Step], name: str, extra_gb: float = 0, /, **inputs: Any) -> Node:
        """Return a node with one thread. Inputs that are None stay unset."""
        given = {key: value for key, value in inputs.items() if value is not None}
        given["paths"] = repr([str(value) for value in given.values() if isinstance(value, Path)])
        node = _Node(step(**self._common, **given), name, n_procs=1, mem_gb=self._mem_gb + extra_gb)
        node.title = self.title
        return node

    def threaded(self, step: type[Step], name: str, extra_gb: float = 0, /, **inputs: Any) -> Node:
        """Return a node that uses several threads."""
        node = self.node(step, name, extra_gb, **inputs)
        node.n_procs = self._threads
        return node

    def merge(self, name: str, count: int) -> Node:
        """Return a node that joins ``count`` inputs into one list."""
        node = _Node(Merge(count), name, run_without_submitting=True)
        node.title = self.title
        return node

    def inline(self, step: type[Step], name: str, **inputs: Any) -> Node:
        """Return a node that runs in the main process, for work too small for a worker."""
        node = self.node(step, name, **inputs)
        node.run_without_submitting = True
        return node


def safe_name(name: str) -> str:
    """Return a name without "+", which nipype refuses, and "-", which its graphs refuse.

    BIDS labels contain no "_", so different names stay different.
    """
    return name.replace("-", "_").replace("+", "__")
