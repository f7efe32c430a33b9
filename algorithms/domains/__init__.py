"""A domain says where the columns of the data lie in space.

Start at ``base``, which defines the interface. ``volume`` implements it for the voxels of a mask,
with the help of ``smoothness``. ``surface`` implements it for ``grayordinates``, with the help of
``meshes`` and ``surface_parts``. ``clusters`` finds connected clusters in any domain, and ``nulls``
draws noise and displaced maps for both kinds.
"""
