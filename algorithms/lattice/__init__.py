"""Graña's Lattice ICA: ``memories`` has the algebra, ``eiha`` the search, ``lica`` the method."""
