"""This module joins the user's Slurm settings with what each node needs. The user's win."""

import math
import os
import re
import shlex
from itertools import takewhile
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node

from fmrilica.execution.cluster.slurm_commands import CommandFailed
from fmrilica.execution.console import log
from fmrilica.formats.io.errors import BadUsage

HEADROOM_MB = 512  # a job that exceeds its request is killed
DEFAULT_RETRIES = 8
LONGEST_PAUSE_SECONDS = 60.0


class SlurmOptions:
    """This class holds the ``plugin_args`` of a plugin file, which have nipype's meanings."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.max_jobs = arguments.get("max_jobs") or math.inf
        self._max_tries = arguments.get("max_tries")
        self._retry_timeout = arguments.get("retry_timeout")
        self.n_retries = DEFAULT_RETRIES if self._max_tries is None else self._max_tries
        self.template = _read_template(str(arguments.get("template") or "#!/bin/bash"))
        self._sbatch_args = _split(str(arguments.get("sbatch_args") or ""), "sbatch_args")
        self._given = [*_directives(self.template), *self._sbatch_args]

    def sbatch_options(self, node: Node, log_file: Path) -> list[str]:
        """Return the options of sbatch for a node.

        We leave out each option that the user sets. On the command line, ours would overrule the
        template. Slurm also refuses two kinds of request for memory, or for cores, together.
        """
        options = []
        if not self._sets("-J", "--job-name"):
            options.append(f"--job-name={node.name}.{node.title}")
        if not self._sets("-o", "--output"):
            options.append(f"--output={str(log_file).replace('%', '%%')}")
        if not self._sets("-c", "--cpus-per-task", "--cpus-per-gpu"):
            options.append(f"--cpus-per-task={node.n_procs}")
        in_environment = any(name.startswith("SBATCH_MEM_PER_") for name in os.environ)
        if not (in_environment or self._sets("--mem", "--mem-per-cpu", "--mem-per-gpu")):
            options.append(f"--mem={math.ceil(node.mem_gb * 1024) + HEADROOM_MB}M")
        return [*options, *self._sbatch_args]

    def _sets(self, *names: str) -> bool:
        """Say whether the user gives one of these options. A long name may be shortened."""
        given = [w.partition("=")[0] if w.startswith("--") else w[:2] for w in self._given]
        options = [word for word in given if word.startswith("-") and word.strip("-")]
        return any(name.startswith(option) for name in names for option in options)

    @property
    def clusters(self) -> set[str | None]:
        """Return the clusters to which sbatch may send a job. None is the default cluster."""
        named = re.findall(r"(?:^| )(?:-M ?|--clusters?[= ])(\S+)", " ".join(self._given))
        names = ",".join([*named, os.environ.get("SBATCH_CLUSTERS", "")]).split(",")
        return {name for name in names if name not in ("", "all")} or {None}

    def is_worth_retrying(self, failure: CommandFailed) -> bool:
        """Say whether to call sbatch again. With ``max_tries``, unknown faults count as passing."""
        is_wanted = self._max_tries is not None and not failure.is_mistake
        return failure.is_passing or failure.is_job_limit or is_wanted

    def pause(self, n_failures: int) -> float:
        """Return the seconds to wait after sbatch has failed this many times for one job."""
        if self._retry_timeout is not None:
            return self._retry_timeout
        return min(2**n_failures, LONGEST_PAUSE_SECONDS)


def _read_template(template: str) -> str:
    """Return the start of each batch script. ``template`` is that text, or a file that has it."""
    if os.path.isfile(template):  # noqa: PTH113 (Path fails on a text too long to be a name)
        template = Path(template).read_text(encoding="utf-8-sig", errors="surrogateescape")
    elif "\n" not in template and not template.startswith("#"):
        raise BadUsage(
            f"The template in the plugin file is not a file: {template}. Give the path of a "
            "script, or the text of the script."
        )
    template = template.strip()
    return template if template.startswith("#!") else f"#!/bin/bash\n{template}"


def _directives(template: str) -> list[str]:
    """Return the words of the #SBATCH lines. Like sbatch, stop reading at the first command."""
    lines = template.splitlines()
    header = list(takewhile(lambda line: line.lstrip()[:1] in ("", "#"), lines))
    if late := [line for line in lines[len(header) :] if line.startswith("#SBATCH")]:
        log.warning(
            "Slurm ignores the template's line '%s', because it comes after a command. "
            "Move it above the first command.",
            late[0],
        )
    texts = [line.removeprefix("#SBATCH") for line in header if line.startswith("#SBATCH")]
    return [word for text in texts for word in _split(text, "template", comments=True)]


def _split(text: str, key: str, comments: bool = False) -> list[str]:
    try:
        return shlex.split(text, comments=comments)
    except ValueError as error:
        raise BadUsage(f"The value of {key} in the plugin file cannot be read: {error}.") from None
