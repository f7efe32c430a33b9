"""nipype nodes: each reads, calls and writes. The three in ``__all__`` are for users' workflows.

The app's own are in ``participant`` and ``group``, and are built on ``base``.
"""

from fmrilica.interfaces.public.decomposition import BootstrapICA, LatticeICA
from fmrilica.interfaces.public.matching import MatchComponents

__all__ = ["BootstrapICA", "LatticeICA", "MatchComponents"]
