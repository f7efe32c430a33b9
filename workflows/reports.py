"""This module builds the workflows that write reports.

They run apart from the analysis, so that the other runs still get their reports if one fails.
"""

from pathlib import Path

from nipype.pipeline.engine import Workflow

from fmrilica.interfaces.group.report import GroupReport
from fmrilica.interfaces.participant.compare import CompareMethods
from fmrilica.interfaces.participant.report import ParticipantReport
from fmrilica.workflows.memory import REPORT_GB
from fmrilica.workflows.nodes import NodeMaker


def init_subject_report_wf(
    output_dir: Path, subject: str, is_decomposed: bool, threads: int
) -> Workflow:
    """Build the workflow that compares a subject's methods, if any, and then writes its report."""
    make = NodeMaker(f"sub-{subject}", str(output_dir), threads, REPORT_GB)
    inputs = {"output_dir": str(output_dir), "subject": subject}
    report = make.threaded(ParticipantReport, "report", **inputs)
    workflow = make.workflow("_report", report)
    if is_decomposed:
        workflow.connect(make.node(CompareMethods, "compare", **inputs), "record", report, "after")
    return workflow


def init_group_report_wf(output_dir: Path) -> Workflow:
    """Build the workflow that writes the group report."""
    make = NodeMaker("group", str(output_dir), mem_gb=REPORT_GB)
    return make.workflow("_report", make.node(GroupReport, "report", output_dir=str(output_dir)))
