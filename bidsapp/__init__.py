"""fmrilica does independent component analysis (ICA) of resting-state and task fMRI.

``__all__`` here and in ``interfaces`` is the whole public API. The command starts in ``cli``, and
goes on to ``participant_level`` or ``group_level``.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fmrilica.algorithms.estimators import BootstrapICA, LatticeICA, SpatialICA
    from fmrilica.algorithms.group.api import match_components
    from fmrilica.algorithms.inference.api import compare_groups
    from fmrilica.algorithms.networks.dual import dual_regression

__version__ = "0.3.0"
__all__ = [
    "BootstrapICA",
    "LatticeICA",
    "SpatialICA",
    "compare_groups",
    "dual_regression",
    "match_components",
]
_MODULE_OF_FUNCTION = {
    "compare_groups": "inference.api",
    "dual_regression": "networks.dual",
    "match_components": "group.api",
}

# Without this, importing nipype asks a server for its latest version.
os.environ["NIPYPE_NO_ET"] = "1"


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that ``import fmrilica`` and ``--help`` are quick."""
    if name not in __all__:
        raise AttributeError(f"module 'fmrilica' has no attribute {name!r}")
    module = _MODULE_OF_FUNCTION.get(name, "estimators")
    return getattr(import_module(f"fmrilica.algorithms.{module}"), name)
