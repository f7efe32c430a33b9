"""This package turns the volumes of a run into the matrix that every method starts from.

``extraction`` masks and smooths the volumes. ``conditioning``, the place to start reading, removes
nuisance signals and normalises the noise. It uses ``subspace`` for the principal components, and
``order`` and ``filtered`` to estimate the dimensionality.
"""
