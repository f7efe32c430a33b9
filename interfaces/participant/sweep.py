"""This module runs the order sweep: it repeats the methods with several numbers of components."""

from itertools import product

import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import UnsuitableData
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.settings import Options
from fmrilica.algorithms.sweep import sweep_row
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import Step
from fmrilica.interfaces.participant.task import read_task
from fmrilica.interfaces.preparation.prepare import Prepared, PreparedInputs


class _Inputs(PreparedInputs):
    events = File(exists=True)
    options = traits.Dict(mandatory=True)


class SweepOrders(Step):
    """This node stages a table with one row per method and number of components."""

    input_spec = _Inputs

    def work(self) -> None:
        prepared = Prepared.load(self.inputs.prepared)
        options = Options(**self.inputs.options, n_jobs=self.inputs.num_threads)
        run, responses = prepared.run, read_task(self.inputs.events, prepared).responses
        if max(options.order_sweep) > run.subspace.rank:
            raise UnsuitableData(
                f"--order-sweep asks for {max(options.order_sweep)} components, but after "
                f"filtering and nuisance regression, the run has rank {run.subspace.rank}. Ask for "
                "at most that many components"
            )
        cases, rows = list(product(options.methods or METHODS, sorted(options.order_sweep))), []
        for method, order in cases:
            row = sweep_row(run, method, order, responses, prepared.nuisance, options)
            rows.append({"method": method} | row)
            self.report_progress(len(rows), len(cases))
        write_table(self.stage("sweep"), pd.DataFrame(rows))
