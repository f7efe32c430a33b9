"""This module applies one method to one prepared run."""

import time
from typing import Any, cast

from nipype.interfaces.base import File, traits

from fmrilica.algorithms.measures.fit import quantisation_error, reconstruction_error
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.preparation.conditioning import without_noise_normalisation
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.wording import counted
from fmrilica.formats.derivatives.sidecars import RunSidecar
from fmrilica.interfaces.base import RunStep, StepOutputs, load_pickle
from fmrilica.interfaces.participant.labelling import Labeller
from fmrilica.interfaces.preparation.prepare import Prepared, PreparedInputs


class MethodInputs(PreparedInputs):
    """These are the inputs that the two nodes of a method share."""

    regions = File(exists=True, mandatory=True)
    confounds = File(exists=True)
    tr = traits.Float(desc="the repetition time; without it, labels do not use the spectrum")
    method = traits.Enum(*METHODS, mandatory=True)


class _Inputs(MethodInputs):
    options = traits.Dict(mandatory=True)


class _Outputs(StepOutputs):
    decomposition = File(exists=True)


class Decompose(RunStep):
    """This node decomposes a run. It is given no task events, so they cannot influence it."""

    input_spec = _Inputs
    output_spec = _Outputs

    def work(self) -> dict[str, Any]:
        inputs, prepared = self.inputs, Prepared.load(self.inputs.prepared)
        run, method, anatomy = prepared.run, inputs.method, load_pickle(inputs.regions)
        labeller = Labeller(prepared, anatomy, inputs.confounds, inputs.tr or None)
        options = self.options(**inputs.options, is_noise=labeller.is_noise)
        if options.is_published_lica(method):
            run = without_noise_normalisation(run, options.n_jobs)
        start = time.perf_counter()
        result = METHODS[method].decompose(run, options)
        n_found = result.metrics["n_pieces"].sum()
        self.record.facts |= cast(RunSidecar, result.details)
        self.record.facts |= {
            "NumberOfComponents": len(result.maps),
            "Seconds": round(time.perf_counter() - start, 3),
            "ReconstructionError": reconstruction_error(run, result),
            "QuantisationError": quantisation_error(run, result),
            "ComponentsBeforeMerging": int(n_found),
        }
        if "Alpha" in result.details and n_found != run.n_components:
            self.record.warnings.append(
                f"Lattice ICA found {counted(n_found, 'component')} instead of {run.n_components}, "
                f"because its alpha ({result.details['Alpha']:g}) determines the number. A lower "
                "--lica-alpha gives more components."
            )
        if not result.details["Converged"]:
            self._warn_unconverged(result.details, options)
        return {"decomposition": self.save_pickle("decomposition", result)}

    def _warn_unconverged(self, details: dict[str, Any], options: Options) -> None:
        """Warn that the method did not converge, unless at least half of its resamples did.

        The sidecar records the number of unconverged bootstrap resamples in any case.
        """
        share = ""
        if n_resamples := details.get("Resamples"):
            if details["UnconvergedRuns"] <= n_resamples / 2:
                return
            share = f" in {details['UnconvergedRuns']} of {n_resamples} resamples"
        self.record.warnings.append(
            f"{METHODS[self.inputs.method].title} did not converge{share} within "
            f"{counted(options.max_iter, 'iteration')}. Components that contain only noise do not "
            "converge. Ask for fewer components with --n-components, or raise --max-iter."
        )
