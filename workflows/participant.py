"""This module builds the workflows of the participant level: one per run."""

from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from fmrilica.algorithms.methods import DEFAULT_METHODS, METHODS
from fmrilica.algorithms.settings import Settings
from fmrilica.formats.bids.compcor import sidecar_of
from fmrilica.formats.bids.runs import Run
from fmrilica.formats.io.image_names import files_of
from fmrilica.interfaces.participant.decompose import Decompose
from fmrilica.interfaces.participant.describe import Describe
from fmrilica.interfaces.participant.publish import Publish
from fmrilica.interfaces.participant.sweep import SweepOrders
from fmrilica.interfaces.participant.task import FitGlm
from fmrilica.interfaces.preparation.anatomy import CropAnatomy
from fmrilica.interfaces.preparation.bad_volumes import DetectBadVolumes
from fmrilica.interfaces.preparation.mask import FindBrain
from fmrilica.interfaces.preparation.motion import TabulateMotion
from fmrilica.interfaces.preparation.prepare import Prepare
from fmrilica.interfaces.preparation.realign import Realign
from fmrilica.interfaces.preparation.regions import FindRegions
from fmrilica.interfaces.preparation.register import Register
from fmrilica.interfaces.preparation.surface_mask import FindGrayordinates
from fmrilica.interfaces.preparation.volume_twin import PrepareVolumeTwin
from fmrilica.workflows.memory import BASE_GB, clustering_gb, memory_gb
from fmrilica.workflows.nodes import NodeMaker, safe_name

_BAD_VOLUMES = [("n_dummy", "n_dummy"), ("left_out", "left_out")]


def init_run_wf(run: Run, settings: Settings, output_dir: Path, threads: int) -> Workflow:
    """Build the workflow that prepares a run, applies each method, and publishes the results."""
    make = NodeMaker.for_run(run, threads)
    workflow = make.workflow()
    shared = add_preparation(workflow, make, run, settings)
    shared["regions"] = (
        _add_volume_twin(workflow, make, run, settings, shared)
        if run.is_surface
        else _add_regions(workflow, make, run, shared)
    )
    shared |= _add_glm_and_sweep(workflow, make, run, settings, shared["prepare"])
    for method in settings.methods or DEFAULT_METHODS:
        steps = [*shared.values(), *_add_method(workflow, make, run, settings, method, shared)]
        publish = make.inline(
            Publish,
            f"publish_{method}",
            output_dir=str(output_dir),
            run=run,
            method=method,
            settings=settings.recorded(method) | {"smoothing": run.smoothing},
        )
        add_records(workflow, make, steps, publish)
    return workflow


def publisher_name(run: Run, method: str) -> str:
    """Return the full name of the node that finishes a method."""
    return f"{safe_name(run.name)}.publish_{method}"


def add_records(workflow: Workflow, make: NodeMaker, steps: list[Node], publisher: Node) -> None:
    """Pass the records of all ``steps`` to the node that publishes them."""
    records = make.merge(f"records_{publisher.name}", len(steps))
    for position, step in enumerate(steps, 1):
        workflow.connect(step, "record", records, f"in{position}")
    workflow.connect(records, "out", publisher, "records")


def add_preparation(
    workflow: Workflow, make: NodeMaker, run: Run, settings: Settings
) -> dict[str, Node]:
    """Add the nodes that all methods share, and return them by name."""
    raw, files = not run.preprocessed, {"bold": run.bold, "original": run.bold}
    hints = {"confounds": run.confounds, "requested": settings.dummy_scans, "detect": raw}
    pair = list(map(str, files_of(run.bold)[1:]))
    dummies = make.node(DetectBadVolumes, "dummies", bold=run.bold, companions=pair, **hints)
    mask = _mask_node(make, run, settings)
    prepare = make.threaded(Prepare, "prepare", **files, **_preparation_inputs(run, settings))
    scan = {"n_volumes": run.shape[3], "head_scale": run.head_scale}
    motion = make.inline(TabulateMotion, "motion", confounds=run.confounds, **scan)
    nodes = [dummies, mask, prepare, motion]
    workflow.connect([(dummies, node, _BAD_VOLUMES) for node in nodes[1:]])
    workflow.connect(mask, "mask", prepare, "mask")
    if raw and settings.motion_correction:
        nodes.insert(1, realign := make.threaded(Realign, "realign", bold=run.bold))
        workflow.connect([(dummies, realign, _BAD_VOLUMES)])
        workflow.connect(realign, "bold", mask, "bold")
        workflow.connect(realign, "motion", motion, "confounds")
        workflow.connect([(realign, prepare, [("bold", "bold"), ("motion", "confounds")])])
    if raw and settings.registration:
        nodes.append(register := make.node(Register, "register", sides_known=run.sides_known))
        workflow.connect([(mask, register, [("mask", "mask"), ("mean", "mean")])])
    if run.anatomy:
        nodes.append(anatomy := make.node(CropAnatomy, "anatomy", anatomy=run.anatomy))
        workflow.connect(mask, "mask", anatomy, "mask")
    return {node.name: node for node in nodes}


def _mask_node(make: NodeMaker, run: Run, settings: Settings) -> Node:
    inputs = {"bold": run.bold, "given": run.mask}
    if not run.is_surface:
        compute = settings.brain_masking
        return make.node(FindBrain, "mask", **inputs, original=run.bold, compute=compute)
    read = [*files_of(run.bold), *(files_of(run.mask) if run.mask else [])]
    read += [path for mesh in run.meshes for path in mesh.paths.values()]
    companions = list(map(str, read))
    return make.node(FindGrayordinates, "mask", **inputs, meshes=run.meshes, companions=companions)


def _preparation_inputs(run: Run, settings: Settings) -> dict[str, Any]:
    """Return the inputs of the Prepare node that say how the run is to be filtered."""
    return _confound_inputs(run, settings) | {
        "tr": run.tr,
        "start_time": run.start_time,
        "positions": list(run.positions),
        "smoothing": run.smoothing,
        "high_pass": settings.high_pass,
        "n_components": settings.n_components,
        "order_rule": settings.order_rule,
    }


def _confound_inputs(run: Run, settings: Settings) -> dict[str, Any]:
    """Return the confounds that were asked for, and the files that decide what they are."""
    table = run.confounds if settings.confounds else None
    sidecar = sidecar_of(table) if table and sidecar_of(table).is_file() else None
    names = list(settings.confounds)
    return {"confounds": table, "confounds_sidecar": sidecar, "confound_names": names}


def _add_regions(workflow: Workflow, make: NodeMaker, run: Run, shared: dict[str, Node]) -> Node:
    tissues = [str(path) for path in run.tissues]
    regions = make.node(FindRegions, "regions", tissues=tissues, space=run.space)
    workflow.connect(shared["prepare"], "prepared", regions, "prepared")
    workflow.connect(shared["mask"], "mean", regions, "mean")
    if "register" in shared:
        workflow.connect(shared["register"], "record", regions, "registration")
    return regions


def _add_volume_twin(
    workflow: Workflow, make: NodeMaker, run: Run, settings: Settings, shared: dict[str, Node]
) -> Node:
    """Add the node that stands in for FindRegions if the run is on the surface."""
    inputs: dict[str, Any] = {"space": run.space}
    if volume := run.volume:
        read = filter(None, [volume.bold, volume.mask, *volume.tissues])
        inputs |= {"volume": volume, "companions": list(map(str, read))}
        inputs["preparation"] = _preparation_inputs(run, settings)
    extra_gb = memory_gb(volume.shape) - BASE_GB if volume else 0
    twin = make.threaded(PrepareVolumeTwin, "regions", extra_gb, **inputs)
    workflow.connect(shared["prepare"], "prepared", twin, "prepared")
    workflow.connect(shared["dummies"], "left_out", twin, "left_out")
    return twin


def _add_glm_and_sweep(
    workflow: Workflow, make: NodeMaker, run: Run, settings: Settings, prepare: Node
) -> dict[str, Node]:
    """Add the general linear model (GLM) and the order sweep if needed, and return them by name."""
    glm_inputs = {"events": run.events, "map_precision": settings.map_precision}
    nodes = [make.node(FitGlm, "glm", **glm_inputs)] if run.events else []
    if settings.order_sweep:
        extra_gb = clustering_gb(settings.most_resamples, max(settings.order_sweep), run.shape[3])
        sweep_inputs = {"events": run.events, "options": settings.for_sweep()}
        nodes.append(make.threaded(SweepOrders, "sweep", extra_gb, **sweep_inputs))
    workflow.connect([(prepare, node, [("prepared", "prepared")]) for node in nodes])
    return {node.name: node for node in nodes}


def _add_method(
    workflow: Workflow,
    make: NodeMaker,
    run: Run,
    settings: Settings,
    method: str,
    shared: dict[str, Node],
) -> list[Node]:
    """Add and return the nodes that decompose the run with one method and describe the result."""
    extra_gb = 0.0
    if "bootstrap_runs" in (options := settings.for_method(method)):
        extra_gb = clustering_gb(settings.most_resamples, settings.n_components, run.shape[3])
    make_node = make.threaded if METHODS[method].threaded else make.node
    method_inputs = {"method": method, "tr": run.tr, "confounds": run.confounds}
    decompose = make_node(Decompose, method, extra_gb, options=options, **method_inputs)
    describe = make.node(
        Describe,
        f"describe_{method}",
        **method_inputs,
        atlas=run.atlas,
        events=run.events,
        threshold=settings.threshold_rule(method),
        threshold_value=settings.threshold_value,
        map_precision=settings.map_precision,
        export_melodic=settings.export_melodic,
    )
    for node in (decompose, describe):
        workflow.connect(shared["prepare"], "prepared", node, "prepared")
        workflow.connect(shared["regions"], "regions", node, "regions")
        if "realign" in shared:
            workflow.connect(shared["realign"], "motion", node, "confounds")
    workflow.connect(decompose, "decomposition", describe, "decomposition")
    workflow.connect(shared["mask"], "mean", describe, "mean")
    return [decompose, describe]
