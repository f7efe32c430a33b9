"""This package turns maps into still pictures, and into data for the viewers of a page.

Start at ``scene``. Behind it, ``pictures`` and ``embedding`` draw and embed volumes, and
``hemispheres``, ``surface_pictures`` and ``surface_embedding`` do that for surfaces.
"""
