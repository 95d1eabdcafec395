"""Sphinx settings. Build with ``sphinx-build docs docs/_build``."""

import skvs

project = "skvs"
author = "The skvs developers"
copyright = author
release = skvs.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 4

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    # The other scripts draw nothing.
    "ignore_pattern": r"(^|/)(?!plot_)\w+\.py",
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "FileNameSortKey",
}

html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
