"""This module builds the section of a run's page that shows what cleaning changed."""

from contextlib import suppress
from typing import Any

import numpy as np
from PIL import Image as Picture

from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.outputs import CLEANED_OUTPUTS
from fmrilica.formats.derivatives.provenance import is_current
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.derivatives.sidecars import Denoising
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import UserError
from fmrilica.reports.drawing import pictures
from fmrilica.reports.drawing.scene import Scene


def cleaning_section(results: list[RunResult], scene: Scene) -> dict[str, Any] | None:
    """Return the content of the section, or None if the run has not been cleaned."""
    run = results[0]
    facts = run.cleaning
    if not facts or not all(map(run.has, ("dvars", "tsnr", "carpets"))):
        return None
    dvars = run.table("dvars").dropna()
    with Picture.open(run.files["carpets"]) as both:
        carpets = [Picture.fromarray(half) for half in np.split(np.asarray(both), 2)]
    return {
        "facts": facts,
        "is_current": is_current(run.files.cleaned),
        "removed_everything": labels.removed_everything(facts, results),
        "left_behind": _left_behind(run, facts),
        "file": run.files["denoised"].name,
        "n_volumes": len(dvars) + 1,
        "carpets": [pictures.data_uri(carpet, 90) for carpet in carpets],
        "snr": _snr_maps(run, scene) if facts["Quality"]["MedianTemporalSNR"] else None,
        "dvars": {
            "first": int(dvars.index[0]),
            "before": dvars["dvars_before"].tolist(),
            "after": dvars["dvars_after"].tolist(),
        },
    }


def _left_behind(run: RunResult, facts: Denoising) -> list[str]:
    """Name the run's series in other spaces that were cleaned differently from the run itself."""
    names, ending = [], f"_{CLEANED_OUTPUTS['sidecar']}"
    current = (facts["Decomposition"], facts["Mode"], facts["Removed"])
    for path in sorted(run.files.folder.glob(f"sub-*{ending}")):
        with suppress(UserError, KeyError):  # such a sidecar is not one of ours
            own = files.read_json(path)["Denoising"]
            made_with = (own["Decomposition"], own["Mode"], own["Removed"])
            if own["Run"] == run.name and made_with != current:
                names.append(path.name.removesuffix(".json"))
    return names


def _snr_maps(run: RunResult, scene: Scene) -> dict[str, Any] | None:
    """Draw the temporal signal-to-noise ratio (SNR) before and after cleaning, on one scale."""
    image = run.image("tsnr")
    if not image.grid.matches(scene.domain.grid):
        return None
    before, after = image.volumes()
    top = float(f"{np.percentile(after[after != 0], 99):.2g}")
    stills = [pictures.data_uri(scene.on_mean.scaled(volume, top)) for volume in (before, after)]
    return {"top": top, "pictures": stills}
