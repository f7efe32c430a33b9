"""This package turns derivatives into HTML pages and pictures, without nipype.

Start at ``participant`` or ``group``. ``task``, ``cleaning``, ``regressions`` and ``differences``
build sections of those pages. ``scene``, ``pictures`` and ``embedding`` draw and embed volumes.
``hemispheres``, ``surface_pictures`` and ``surface_embedding`` do that for surfaces, behind the
same ``scene``. ``pages`` fills the templates.
"""
