"""The public API has complete numpydoc docstrings, and they agree with the code."""

import ast
import inspect
import re
from dataclasses import fields
from pkgutil import resolve_name

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import fmrilica
from fmrilica import interfaces
from fmrilica.algorithms.settings import SETTINGS

CALLABLES = [f"fmrilica.{name}" for name in fmrilica.__all__]
ESTIMATORS = [name for name in CALLABLES if inspect.isclass(resolve_name(name))]
METHODS = [f"{name}.{method}" for name in ESTIMATORS for method in ("fit", "transform")]
INTERFACES = [f"fmrilica.interfaces.{name}" for name in interfaces.__all__]
RESULTS = [
    "fmrilica.algorithms.group.matching.Matching",
    "fmrilica.algorithms.networks.dual.DualRegression",
]
# Our summaries begin on the line of the quotes. "See Also" and a longer summary are optional.
WAIVED = {"GL01", "SA01", "ES01"}
# These compare with the signature. Inputs and result fields are compared by other tests below.
SIGNATURE_CHECKS = {"PR01", "PR02"}
NO_DEFAULT = inspect.Parameter.empty


def section(name, title):
    """Return the type of each entry in a section of a docstring, by the entry's name."""
    entries = NumpyDocString(inspect.getdoc(resolve_name(name)))[title]
    return {entry.name: entry.type for entry in entries}


def real_defaults(name):
    if name not in INTERFACES:
        parameters = inspect.signature(resolve_name(name)).parameters
        return {key: value.default for key, value in parameters.items() if key != "self"}
    inputs = resolve_name(name)().inputs
    return {
        key: getattr(inputs, key) if inputs.trait(key).usedefault else NO_DEFAULT
        for key in inputs.copyable_trait_names()
    }


@pytest.mark.parametrize("name", CALLABLES + METHODS + INTERFACES + RESULTS)
def test_numpydoc_finds_no_fault(name):
    waived = WAIVED | (SIGNATURE_CHECKS if name in INTERFACES + RESULTS else set())
    assert [error for error in validate(name)["errors"] if error[0] not in waived] == []


@pytest.mark.parametrize("name", CALLABLES + METHODS + INTERFACES)
def test_every_parameter_is_documented_with_its_real_default(name):
    documented = {}
    for key, kind in section(name, "Parameters").items():
        default = kind.partition(", default=")[2]
        documented[key] = ast.literal_eval(default) if default else NO_DEFAULT
    assert documented == real_defaults(name)


@pytest.mark.parametrize("name", CALLABLES + INTERFACES)
def test_documented_choices_are_those_of_a_setting(name):
    for key, kind in section(name, "Parameters").items():
        if kind.startswith("{") and (name, key) != ("fmrilica.SpatialICA", "algorithm"):
            declared = [
                set(setting.values)
                for setting_name, setting in SETTINGS.items()
                if key in (setting_name, setting.parameter)
            ]
            assert ast.literal_eval(kind.partition(", default=")[0]) in declared, key


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_fitted_attribute_is_documented_with_its_real_shape(name):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(30, 2)) @ rng.exponential(size=(2, 400)) ** 2
    estimator = resolve_name(name)(2, **({"n_runs": 4} if "Bootstrap" in name else {}))
    estimator.fit(data + rng.normal(size=data.shape))
    documented = section(name, "Attributes")
    assert set(documented) == {key for key in vars(estimator) if key.endswith("_")}
    sizes = {"n_volumes": 30, "n_voxels": 400, "n_components": 2}
    for key, kind in documented.items():
        if kind.startswith("ndarray"):
            shape = tuple(sizes[axis] for axis in re.findall(r"\bn_\w+", kind))
            assert getattr(estimator, key).shape == shape, key


@pytest.mark.parametrize("name", RESULTS)
def test_every_field_of_a_result_is_documented(name):
    result = resolve_name(name)
    names = getattr(result, "_fields", None) or [field.name for field in fields(result)]
    properties = [key for key, value in vars(result).items() if isinstance(value, property)]
    assert list(section(name, "Attributes")) == [*names, *properties]


@pytest.mark.parametrize("name", INTERFACES)
def test_every_output_of_an_interface_is_documented(name):
    interface = resolve_name(name)
    documented = re.findall(r"^``(\w+)``$", inspect.getdoc(interface), re.MULTILINE)
    assert sorted(documented) == sorted(interface.output_spec().copyable_trait_names())
