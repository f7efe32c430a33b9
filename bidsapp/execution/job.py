"""This module holds the state of one command: its resources, folders, workflows and errors."""

import gc
import logging
import math
import shlex
import shutil
import subprocess
import zlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from nipype.pipeline.engine import Workflow

from fmrilica import __version__
from fmrilica.algorithms.settings import Settings
from fmrilica.algorithms.wording import counted
from fmrilica.execution import console, resources
from fmrilica.execution.cluster.slurm import SlurmWorkers
from fmrilica.execution.console import log
from fmrilica.execution.local import LocalWorkers
from fmrilica.execution.monitor import Monitor
from fmrilica.execution.plugin_file import read_plugin_file
from fmrilica.execution.scheduler import SchedulerPlugin, Workers, configure_nipype
from fmrilica.execution.time_left import TimeLeft
from fmrilica.formats.bids import compcor, dataset, entities
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.bids.source_files import SourceFiles, by_location, fingerprints
from fmrilica.formats.derivatives.outputs import LOG_FOLDER, bidsignore
from fmrilica.formats.external import lookup
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import NothingFound, UserError
from fmrilica.formats.io.image_names import files_of
from fmrilica.formats.io.locks import locked
from fmrilica.inputs.associated_files import assemble_run
from fmrilica.inputs.discovery import Sources, find_bold
from fmrilica.inputs.selection import Selection
from fmrilica.inputs.versions import find_versions, with_volume

# nipype's scheduling time is quadratic in the nodes, and a batch's work files share the disk.
BATCH_SUBJECTS = 16
DEFAULT_WORK_FOLDER = ".work"


class Job:
    """A job is one call of the command. It runs workflows, and collects their ``errors``."""

    def __init__(self, args: Namespace, settings: Settings, argv: list[str]) -> None:
        self.args, self.settings, self._argv = args, settings, argv
        self.output_dir: Path = args.output_dir
        self.errors: list[UserError] = []
        self._screen = console.Screen(args.verbose)
        console.start_logging(self._screen, args.verbose)
        entities.listing.cache_clear()
        configure_nipype()  # now, since nodes copy the settings when they are made
        self.selection = Selection.from_args(args)
        plugin = read_plugin_file(args.use_plugin) if args.use_plugin else (False, {})
        self._on_cluster, self._plugin_args = plugin
        self.nprocs = args.nprocs or self._plugin_args.get("n_procs") or resources.available_cores()
        # The memory of the submitting host says nothing about the cluster's nodes.
        available_gb = math.inf if self._on_cluster else resources.available_gb()
        self.mem_gb = args.mem or self._plugin_args.get("memory_gb") or available_gb

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, raised: BaseException | None, traceback: Any) -> None:
        for error in dict.fromkeys(map(str, [*self.errors, *([raised] if raised else [])])):
            console.to_file(logging.ERROR, error)

    @cached_property
    def sources(self) -> Sources:
        return Sources.from_args(self.args)

    @property
    def links(self) -> dict[str, Path]:
        """Return the input datasets by name. The group level may run where there are none."""
        return self.sources.links if self.args.bids_dir.is_dir() else {}

    @cached_property
    def source_files(self) -> SourceFiles:
        """Return the finder of the results' input files. It needs the output folder to be open."""
        with suppress(UserError):  # the group level accepts a BIDS_DIR that is no valid dataset
            return SourceFiles(self.output_dir, self.links)
        return SourceFiles(self.output_dir, {})

    def open_folders(self, inputs: list[Path], links: dict[str, Path], source: Path) -> None:
        """Check and create the output and work folders, and start the log file.

        ``source`` is the dataset that is worked on. Each dataset has its own part of the work
        folder.
        """
        self._work_dir = self.args.work_dir or self.output_dir / DEFAULT_WORK_FOLDER
        for folder in (self.output_dir, self._work_dir):
            dataset.require_outside(folder, inputs)
        dataset.start_output(self.output_dir, __version__, links, bidsignore())
        dataset.require_writable(self._work_dir)
        # In containers, different datasets are often mounted at the same path.
        identity = f"{source} {source.stat().st_ino}".encode(errors="replace")
        self._name = f"fmrilica_{zlib.crc32(identity):08x}"
        (self._work_dir / self._name).mkdir(exist_ok=True)
        self._log = console.start_log_file(self.output_dir / LOG_FOLDER, self.args.analysis_level)
        console.to_file(logging.INFO, shlex.join(["fmrilica", *map(str, self._argv)]))
        where = (
            "Slurm"
            if self._on_cluster
            else f"{counted(self.nprocs, 'core')} with {self.mem_gb:.1f} GB of memory"
        )
        log.info("fmrilica %s, %s level, on %s", __version__, self.args.analysis_level, where)

    def batches(self, subjects: list[str]) -> Iterator[list[str]]:
        """Yield the subjects in batches. Between them, say how long the others will take."""
        size, time_left = max(BATCH_SUBJECTS, 2 * self.nprocs), TimeLeft()
        said_at = 0.0
        for start in range(0, len(subjects), size):
            time_left.update(start, len(subjects))
            if (left := time_left.in_words()) and time_left.age >= said_at + console.LONG_SECONDS:
                log.info(
                    "%d of %d subjects have finished this step, %s", start, len(subjects), left
                )
                said_at = time_left.age
            yield subjects[start : start + size]

    def find_runs(
        self,
        subject: str,
        without: list[UserError],
        skips: Callable[[Path], bool] = lambda _: False,
    ) -> list[Run]:
        """Return the runs of a subject that can be analysed.

        A run that cannot be analysed adds to ``errors``, and does not stop the others. If the
        subject has no runs at all, that error is added to ``without``.
        """
        sources, runs, paths = self.sources, [], []
        try:
            paths = find_bold(sources, subject, self.selection, not self.args.skip_bids_validation)
        except UserError as error:
            (without if isinstance(error, NothingFound) else self.errors).append(error)
        for path in (path for path in paths if not skips(path)):
            with self.collect_errors():
                given = self.args.mask, self.args.meshes
                run = assemble_run(path, sources, self.settings, *given, self.mem_gb)
                run = with_volume(run, sources, self.settings, self.mem_gb)
                find_versions(run, self.settings.denoise_spaces, sources)  # to fail early
                run = replace(
                    run, atlas=self.args.atlas, atlas_fingerprints=self.atlas_fingerprints
                )
                runs.append(replace(run, fingerprints=self._fingerprints(run)))
        return runs

    @cached_property
    def atlas_fingerprints(self) -> dict[str, str]:
        """Return the fingerprints of --atlas and of its table of names."""
        atlas = self.args.atlas
        return by_location([*files_of(atlas), *lookup.tables_of(atlas)]) if atlas else {}

    def _fingerprints(self, run: Run) -> dict[str, str]:
        sidecars = entities.applicable(
            self.sources.data.root, entities.parse(run.bold.name), ("_bold.json",)
        )
        if run.confounds and "acompcor" in map(str.lower, self.settings.confounds):
            sidecars = [*sidecars, *filter(Path.is_file, [compcor.sidecar_of(run.confounds)])]
        images = [*files_of(run.bold), *(files_of(run.mask) if run.mask else [])]
        images += [path for mesh in run.meshes for path in mesh.paths.values()]
        images += [run.volume.bold] if run.volume else []
        paths = filter(None, [*images, run.confounds, run.events, *sidecars])
        return fingerprints((self.sources.uri(path), path) for path in paths)

    def threads(self, n_at_once: int, n_values: float = math.inf) -> int:
        """Return the threads for one of ``n_at_once`` workflows, whose input has ``n_values``."""
        share = self.nprocs / n_at_once
        if self._on_cluster:
            share = n_values / resources.VALUES_PER_THREAD
        chosen = self.args.omp_nthreads or math.ceil(min(share, resources.MAX_NODE_THREADS))
        return min(chosen, self.nprocs)

    @contextmanager
    def lock(self, names: list[str]) -> Iterator[None]:
        """Lock these subjects against other jobs, in the output folder and in the work folder."""
        with ExitStack() as stack:
            stack.enter_context(locked(self.output_dir, names))
            if self.args.work_dir:
                stack.enter_context(locked(self._work_dir / self._name, names))
            yield

    @contextmanager
    def collect_errors(self) -> Iterator[None]:
        """Add a ``UserError`` that is raised in this block to ``errors``, and continue after it."""
        try:
            yield
        except UserError as error:
            self.errors.append(error)

    def run(self, workflows: list[Workflow]) -> set[str]:
        """Run the workflows, and return the names of those that finished and of all such nodes.

        A node is named "workflow.node". A failure is added to ``errors`` and stops only the nodes
        that depend on it, unless every other node would fail in the same way.
        """
        if not workflows:
            return set()
        parent = Workflow(self._name, base_dir=str(self._work_dir))
        parent.add_nodes(workflows)
        if self.args.write_graph:
            self._write_graph(workflows[0])
        monitor = Monitor(self._screen, self._log)
        gc.freeze()  # otherwise each garbage collection, by nipype or at exit, scans all libraries
        try:
            parent.run(SchedulerPlugin(self._workers(), monitor))
        finally:
            self._screen.clear()
            self.errors += monitor.errors
        for workflow in workflows:
            if monitor.finished >= {f"{workflow.name}.{n}" for n in workflow.list_node_names()}:
                monitor.finished.add(workflow.name)
                if not self.args.work_dir:
                    shutil.rmtree(self._work_dir / self._name / workflow.name, ignore_errors=True)
        return monitor.finished

    def _workers(self) -> Workers:
        if self._on_cluster:
            return SlurmWorkers(self._plugin_args)
        return LocalWorkers(self.nprocs, self.mem_gb)

    def _write_graph(self, workflow: Workflow) -> None:
        path = self.output_dir / LOG_FOLDER / f"{workflow.name}_graph.dot"
        with files.replacing(path) as partial:
            workflow.write_hierarchical_dotfile(str(partial), colored=True, simple_form=True)
        if shutil.which("dot"):
            with files.replacing(path.with_suffix(".svg")) as partial:
                subprocess.run(["dot", "-Tsvg", "-o", partial, path], check=True)
