"""Permutation tests of a column of the subjects, with covariates. Start at ``permutation``."""
