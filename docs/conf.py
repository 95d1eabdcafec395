"""Sphinx settings. Build with ``sphinx-build docs docs/_build``."""

import skvs

project = "skvs"
author = "The skvs developers"
copyright = author
release = skvs.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
