"""This file configures Sphinx, which `make docs` runs on the Markdown pages in this folder."""

import sys
from pathlib import Path

from fmrilica import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "fmrilica"
author = copyright = "The fmrilica developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated_pages"]
myst_heading_anchors = 3  # so that a link to a section works here as it does in the plain files
myst_enable_extensions = ["deflist"]
smartquotes = False  # it would turn the two hyphens of a flag into a dash
autodoc_typehints = "none"  # the docstrings give the types in plainer words
napoleon_use_ivar = True
highlight_language = "none"

html_theme = "furo"
html_title = f"fmrilica {release}"
html_copy_source = html_use_index = False
