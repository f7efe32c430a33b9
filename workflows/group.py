"""The group level: one workflow a task, space and method."""

from nipype.pipeline.engine import Workflow

from fmrilica.algorithms.settings import Settings
from fmrilica.formats.cohorts import Cohort
from fmrilica.formats.limits import group_memory_gb
from fmrilica.interfaces.group.match import MatchCohort
from fmrilica.interfaces.group.publish import PublishGroup
from fmrilica.workflows.nodes import NodeMaker, safe_name


def init_cohort_wf(cohort: Cohort, settings: Settings, threads: int) -> Workflow:
    title = f"{cohort.target.name}_desc-{cohort.target.method}"
    source = f"{cohort.target.root} ({title})"
    make = NodeMaker(title, source, threads, group_memory_gb(len(cohort.runs)))
    match = make.threaded(
        MatchCohort,
        "match",
        cohort=cohort,
        sidecars=[run["sidecar"] for run in cohort.runs],
        alignment=cohort.alignment,
        alpha=settings.match_alpha,
        random_seed=settings.random_seed,
    )
    recorded = ("match_on", "match_alpha", "assume_aligned", "random_seed")
    publish = make.inline(
        PublishGroup,
        "publish",
        cohort=cohort,
        settings={name: getattr(settings, name) for name in recorded},
    )
    workflow = Workflow(safe_name(title))
    workflow.connect(match, "record", publish, "record")
    return workflow
