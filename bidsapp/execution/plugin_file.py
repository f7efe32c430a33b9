"""This module reads the file of ``--use-plugin``, in the form that other nipype apps accept."""

import math
import shutil
from pathlib import Path
from typing import Any

import yaml

from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadUsage

_LOCAL_NAMES = ("MultiProc", "LegacyMultiProc", "Linear")


def read_plugin_file(path: Path) -> tuple[bool, dict[str, Any]]:
    """Return whether the file asks for Slurm, and its ``plugin_args``."""
    files.require_readable(path)
    try:
        content = yaml.safe_load(path.read_bytes())
        name, arguments = content["plugin"], dict(content.get("plugin_args") or {})
    except (yaml.YAMLError, TypeError, KeyError, ValueError) as error:
        raise BadUsage(
            f"{path} is not a valid plugin file. It must be a YAML file with a line such as "
            "'plugin: SLURM'."
        ) from error
    if name not in ("SLURM", *_LOCAL_NAMES):
        raise BadUsage(
            f"{path}: the plugin '{name}' is not supported, because fmrilica could not detect its "
            "failures. Use SLURM or MultiProc, or submit one job per subject."
        )
    for key in ("max_jobs", "n_procs", "memory_gb"):
        value = arguments.get(key)
        if value is not None and not (isinstance(value, int | float) and value > 0):
            raise BadUsage(f"{path}: {key} is {value!r}. Give a number above 0, or leave it out.")
    for key in ("max_tries", "retry_timeout"):
        value = arguments.get(key)
        if value is not None and not (isinstance(value, int | float) and 0 <= value < math.inf):
            raise BadUsage(f"{path}: {key} is {value!r}. Give 0 or more, or leave it out.")
    if name == "SLURM" and not shutil.which("sbatch"):
        raise BadUsage(
            f"{path} asks for Slurm, but the command sbatch was not found. Run fmrilica on a "
            "computer that can submit Slurm jobs."
        )
    return name == "SLURM", arguments
