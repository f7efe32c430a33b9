"""This package implements Ylipaavalniemi's bootstrap independent component analysis (ICA).

Start at ``bootica``. It draws ``estimates`` from a ``resampling`` of the voxels, and sorts them
into ``groups`` by ``clustering``. It then judges the ``reliability`` of each group against a
``null`` model of noise, and describes the ``variability`` of the group's estimates. The
``uncertainty`` of the verdicts decides when resampling stops, and which verdicts are borderline.
"""
