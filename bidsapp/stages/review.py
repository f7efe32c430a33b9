"""This module checks the reviews that --labels gives, and applies them to the results."""

from pathlib import Path

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.settings import Settings
from fmrilica.execution.console import log
from fmrilica.execution.job import Job
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import inventory
from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.labelling.reviews import Review, read_reviews
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.io.errors import BadData, UserError, listed


class Reviews:
    """This holds the reviews of --labels.

    The files are read at once, so that a faulty one is reported before any work starts.
    """

    def __init__(self, job: Job) -> None:
        self._path, self._selection = job.args.labels, job.selection
        self._prints_notes = job.args.reports_only  # otherwise the closing summary prints them
        self._all = read_reviews(self._path, job.selection.labels) if self._path else []
        self._has_group_review = any(review.is_of_group for review in self._all)
        # A review that names its run in full is found by that name. The others are under None.
        self._by_run = grouped_by(
            self._all, lambda r: None if r.target.is_partial else r.target.run
        )
        self._seen: set[str] = set()
        self._examples: dict[Path, RunResult] = {}

    def apply(self, results: list[RunResult], is_only_run: bool) -> None:
        """Apply the reviews to the ``results`` of one run, and warn if it then has no signal.

        If one review does not fit, none is applied.
        """
        name = results[0].name
        self._seen.add(name)
        candidates = [*self._by_run.get(name, []), *self._by_run.get(None, [])]
        reviews = [review for review in candidates if review.target.allows(name)]
        if self._all and not (reviews or self._has_group_review):
            log.warning("%s has no review in %s, so its labels are unchanged.", name, self._path)
        for review in reviews:
            self._require_one_run(review, results[0], is_only_run)
        by_method = {result.method: result for result in results}
        grouped = grouped_by(reviews, lambda review: _checked_method(review, name, by_method))
        merged = {method: _decisions(grouped[method], by_method[method]) for method in grouped}
        for method in sorted(merged):
            labels.relabel(by_method[method].files, merged[method])
            kinds = {
                labels.GROUP_REVIEW if r.is_of_group else labels.REVIEW for r in grouped[method]
            }
            log.info("%s: applied the %s of %s", name, " and the ".join(sorted(kinds)), method)
            self._note(grouped[method], by_method[method])
        for warning in labels.no_signal_warnings(results):
            log.warning("%s: %s", name, warning)

    def _require_one_run(self, review: Review, result: RunResult, is_only_run: bool) -> None:
        """Raise an error if a review could as well be of another run than that of ``result``."""
        target, fault = review.target, None
        if is_only_run or target.run == result.name:
            return
        if target.run is None:
            fault = "and there are several runs"
        else:
            found = inventory.finished(result.files.root, result.entities["sub"])
            names = {own.name for own in found if self._selection.accepts_result(own.name)}
            if len(fitting := sorted(filter(target.allows, names))) > 1:
                fault = f"because it matches {listed(fitting)}"
        if fault:
            # With the same example for every run, the messages are equal and are printed once.
            example = self._examples.setdefault(review.path, result)
            remedy = f"Add a column 'run', with names such as {example.name}."
            raise BadData(
                f"{review.path} does not say which run it belongs to, {fault}. "
                f"{_how_to_name(example) if review.by_number else remedy}"
            )

    def _note(self, reviews: list[Review], result: RunResult) -> None:
        """Record what was assumed about the label files."""
        notes = [
            f"{labels.NOTE_START}{review.path.name} {assumption}"
            for review in reviews
            for assumption in [*review.assumptions(result), *_outranked(review, result)]
        ]
        # A group review alone leaves the notes on the run's own review, which still applies.
        labels.record_notes(result.files, notes, all(review.is_of_group for review in reviews))
        for note in notes if self._prints_notes else []:
            log.info("Note (%s): %s", result.name, note)

    def unused(self) -> list[UserError]:
        """Return an error for each review of a selected run that has no results.

        Reviews of runs that were not selected are ignored, because they may belong to other jobs.
        """
        selection = self._selection
        return [
            BadData(
                f"{review.path} belongs to {run}, which is not among the runs with results. Give "
                "the same dataset, output folder and --space as when that run was analysed."
            )
            for review in self._all
            if (run := review.target.run)
            and not self._was_seen(review)
            and selection.accepts(parsed := entities.parse(run))
            and (not selection.labels or parsed.get("sub") in selection.labels)
        ]

    def _was_seen(self, review: Review) -> bool:
        target = review.target
        return (
            any(map(target.allows, self._seen)) if target.is_partial else target.run in self._seen
        )


def warn_at_group_level(job: Job) -> None:
    """Say that the group level does not apply --labels, and which command does."""
    if job.args.labels:
        log.warning(
            "Only the participant level applies --labels, so the group level uses the labels that "
            "were last applied there. To apply %s, give it to the participant level, even if it is "
            "a group review. Then run the group level again.",
            job.args.labels,
        )


def _outranked(review: Review, result: RunResult) -> list[str]:
    """Say where a file in FSL's format, which cannot mark decisions, lost to the group review."""
    if not review.by_number:
        return []
    choices, metrics = review.choices(result), result.table("metrics")
    names = [
        row.component
        for row in metrics[metrics["decided_by"] == labels.GROUP_REVIEW].itertuples()
        if row.component in choices and choices[row.component].is_noise != (row.label == "noise")
    ]
    remedy = (
        "To overrule the group review, set the label in the subject's report, and use the table "
        "that you download from there."
    )
    said = (
        f"only repeats an earlier label of {listed(names)}, so the label from the group review is "
        f"kept. {remedy}"
    )
    return [said] if names else []


def _how_to_name(result: RunResult) -> str:
    return (
        "Save it in the MELODIC folder that it labels, or name it like "
        f"{result.name}_desc-{result.method}_labels.txt."
    )


def _checked_method(review: Review, name: str, results: dict[str, RunResult]) -> str:
    """Return the method that a review labels. Raise an error if it does not fit that result."""
    first = next(iter(results.values()))
    if review.target.method is None and len(results) > 1:
        raise BadData(
            f"{review.path} does not say which method it labels, and {name} has results of "
            f"{', '.join(results)}. {_how_to_name(first)}"
        )
    if (method := review.target.method or first.method) not in results:
        raise BadData(
            f"{review.path} labels {method}, but {name} only has results of {', '.join(results)}. "
            f"Add {method} to --methods, or check the output folder."
        )
    review.check(results[method])
    if review.identity is None:
        log.warning(
            "%s does not say which decomposition it was made for, so only its component numbers "
            "could be checked. Make sure that it labels fmrilica's components, not those of "
            "another ICA.",
            review.path,
        )
    return method


def _decisions(reviews: list[Review], result: RunResult) -> labels.Decisions:
    """Collect what the reviews of a run, and those of its group, say about one decomposition."""
    of_run = _merged([review for review in reviews if not review.is_of_group], result)
    return labels.Decisions(of_run, _merged_groups([r for r in reviews if r.is_of_group], result))


def _merged_groups(reviews: list[Review], result: RunResult) -> labels.GroupChoices:
    """Merge the group reviews that reach one decomposition, and raise an error if they disagree."""
    merged: labels.GroupChoices = {}
    for review in reviews:
        for name, choice in (dict.fromkeys(review.withdrawn) | review.by_name).items():
            first = merged.setdefault(name, choice)
            if (first and first.is_noise) != (choice and choice.is_noise):
                raise _disagreement(reviews, f"{name} of {result.name}")
    return merged


def _disagreement(reviews: list[Review], component: str) -> BadData:
    paths = " and ".join(str(review.path) for review in reviews)
    return BadData(
        f"{paths} disagree about the label of {component}. Keep only the file that you want to "
        "apply."
    )


def _merged(reviews: list[Review], result: RunResult) -> labels.Choices:
    """Merge the reviews of one decomposition, and raise an error if they disagree.

    The report offers two downloads, and both may be in the folder. The table is preferred, because
    it holds more than the label file in the format of FSL's FIX.
    """
    merged: labels.Choices = {}
    for review in sorted(reviews, key=lambda review: review.by_number is not None):
        for name, choice in review.choices(result).items():
            if merged.setdefault(name, choice).is_noise != choice.is_noise:
                raise _disagreement(reviews, name)
    return merged


def require_same_settings(result: RunResult, settings: Settings, labels_path: object) -> None:
    """Raise an error if a flag asks for other settings than ``result`` was made with.

    Flags that were not given are not compared.
    """
    recorded = result.sidecar["Settings"]
    for name, asked in settings.recorded(result.method).items():
        if result.setting_differs(name, asked):
            raise BadData(
                f"{labels_path} cannot be applied to a new decomposition: "
                f"{result.files['sidecar']} was made with {name} = {recorded.get(name)}, but this "
                f"command asks for {asked}. Leave out that option, or leave out --labels to "
                "decompose the run again."
            )
