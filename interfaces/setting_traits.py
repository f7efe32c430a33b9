"""This module turns the declared settings into inputs of nipype interfaces."""

from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, traits

from fmrilica.algorithms.settings import SETTINGS, Number, Settings, parameters


class _NumberTrait(traits.TraitType):
    """This trait accepts the numbers in a setting's range. It stores "auto" as None."""

    def __init__(self, number: Number, default: float | None, **metadata: Any) -> None:
        super().__init__(default, **metadata)
        self._number, self.info_text = number, str(number)

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        number = None if isinstance(value, str) and value == "auto" else value
        if not self._number.accepts(number):
            self.error(owner, name, value)
        return number if number is None else self._number.kind(number)


def setting_trait(name: str, **overrides: Any) -> Any:
    """Return the trait for a setting. ``overrides`` may replace its ``default`` or ``desc``."""
    setting, default = SETTINGS[name], overrides.pop("default", getattr(Settings, name))
    metadata = {"usedefault": True, "desc": setting.help} | overrides
    if isinstance(setting.values, Number):
        return _NumberTrait(setting.values, default, **metadata)
    return traits.Enum(default, list(setting.values or (False, True)), **metadata)


def input_spec_with(*prefixes: str) -> Any:
    """Return a base class for an input spec, with the settings that begin with ``prefixes``.

    The inputs have the names that the settings have in the Python API. ``num_threads`` is added.
    """
    members = {key: setting_trait(name) for key, name in parameters(*prefixes).items()}
    members["num_threads"] = traits.Range(
        1,
        None,
        1,
        usedefault=True,
        nohash=True,
        desc="the number of threads; results do not depend on it",
    )
    return type("DeclaredInputs", (BaseInterfaceInputSpec,), members)


def settings_from(inputs: Any, *prefixes: str) -> dict[str, Any]:
    """Return the values in ``inputs`` of the settings with these prefixes, by setting name."""
    return {name: getattr(inputs, key) for key, name in parameters(*prefixes).items()}
