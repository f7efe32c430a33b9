"""This module decides which runs --denoise cleans, and with which decomposition."""

from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.derivatives.cleaned import Cleaning
from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.provenance import is_current
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.io.errors import BadUsage
from fmrilica.inputs.versions import find_versions, readable_in_space


def plan_cleaning(job: Job, run: Run, results: list[RunResult]) -> Cleaning | None:
    """Return the cleaning to apply to a run, or None if it needs none.

    Without --denoise, an earlier cleaning is repeated if it is out of date. So a cleaned file
    always agrees with the components and labels beside it.
    """
    settings, by_method = job.settings, {result.method: result for result in results}
    last = results[0].cleaning
    if settings.denoise:
        method, mode = settings.method_to_denoise(list(by_method)), settings.denoise
    elif last and last["Method"] in by_method and not is_current(results[0].files.cleaned):
        method, mode = last["Method"], last["Mode"]
        log.info(
            "Denoising %s again, because its components or their labels have changed", run.name
        )
    else:
        return None
    if method not in by_method:
        raise BadUsage(
            f"{run.name} cannot be denoised with {method}, because it has no results of that "
            "method. Add the method to --methods."
        )
    _warn_of_unused_review(by_method[method], results)
    asked = tuple(dict.fromkeys(settings.denoise_spaces))
    earlier = _still_there(run, [s for s in (last["Spaces"] if last else []) if s not in asked])
    versions = find_versions(run, asked, job.sources, earlier)
    return Cleaning(by_method[method].files, mode, asked + earlier, versions)


def _still_there(run: Run, spaces: list[str]) -> tuple[str, ...]:
    """Return those spaces of an earlier cleaning that still have an input, and warn of the rest."""
    gone = [space for space in spaces if not readable_in_space(run, space)]
    for space in gone:
        log.warning(
            "%s was denoised in the space %s before, but that input no longer exists. The denoised "
            "file is kept unchanged, and may be out of date. To update it, restore the input and "
            "give --denoise-spaces %s.",
            *(run.name, space, space),
        )
    return tuple(space for space in spaces if space not in gone)


def _warn_of_unused_review(used: RunResult, results: list[RunResult]) -> None:
    others = [result.method for result in results if labels.reviewed(result)]
    if others and used.method not in others:
        log.warning(
            "%s is denoised with the components of %s, but you reviewed those of %s. To use your "
            "review, add --denoise-method %s.",
            *(used.name, used.method, others[0], others[0]),
        )
