"""This package turns derivatives into HTML pages and pictures, without nipype.

Start at ``participant`` or ``group``. ``task``, ``cleaning``, ``regressions`` and ``differences``
build sections of those pages. ``drawing`` turns maps into pictures and into data for the viewers,
and ``pages`` fills the templates.
"""
