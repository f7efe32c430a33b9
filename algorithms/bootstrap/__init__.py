"""Ylipaavalniemi's bootstrap ICA: resample, estimate, cluster, judge. Start at ``bootica``."""
