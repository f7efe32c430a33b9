"""Ylipaavalniemi's bootstrap ICA. Start at ``bootica``: it draws ``estimates``, forms ``groups``,
and judges their ``reliability`` against a ``null``."""
