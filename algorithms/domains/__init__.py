"""A domain says where the columns of the data lie in space.

Start at ``base``, which defines the interface. ``volume`` implements it for the voxels of a mask,
with the help of ``smoothness``, ``fields`` (Gaussian noise) and ``surrogates`` (displaced copies of
a map). ``surface`` implements it for ``grayordinates``, with the help of ``meshes``,
``surface_parts`` and ``surface_fields``. Its displaced copies come from ``spins``, ``spheres``
and ``lattices``. ``autocorrelation`` fits the noise of both kinds, and ``clusters`` finds connected
clusters in any domain.
"""
