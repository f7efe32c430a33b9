"""This package draws what chance would give on a domain: noise fields, and displaced maps.

``autocorrelation`` fits the noise of a run, and ``fields`` and ``surface_fields`` draw more of it.
``surrogates`` displaces a map in a volume. ``spins``, ``spheres`` and ``lattices`` do that on the
surface.
"""
