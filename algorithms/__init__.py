"""Arrays in, arrays out. ``methods`` lists the methods and ``settings`` what can be asked of them.

A run goes through ``preparation``, then ``lattice``, ``bootstrap`` or ``ica``, then ``measures``.
"""
