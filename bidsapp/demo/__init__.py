"""This package is the ``fmrilica-demo`` command. Start at ``command``.

``recipes`` holds the settings of the demo's studies, ``study`` writes a simulated study as a
dataset, and ``planted`` tells the user what is in it.
"""
