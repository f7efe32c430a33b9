"""Progress lines say what each step does, in words that a user knows."""

import pkgutil
from importlib import import_module

from fmrilica import interfaces
from fmrilica.interfaces.base import RunStep, Step
from fmrilica.interfaces.participant.decompose import Decompose
from fmrilica.workflows.nodes import ACTIVITIES, NodeMaker, describe


def test_every_step_has_its_words():
    steps = {
        value.__name__
        for module in pkgutil.walk_packages(interfaces.__path__, "fmrilica.interfaces.")
        for value in vars(import_module(module.name)).values()
        if isinstance(value, type) and issubclass(value, Step) and value not in (Step, RunStep)
    }
    assert steps == ACTIVITIES.keys()


def test_a_step_is_described_by_its_data_and_its_method():
    node = NodeMaker("sub-01_task-a", "bold.nii").node(Decompose, "lica", method="lica")
    assert describe(node) == "sub-01_task-a: running Lattice ICA"
