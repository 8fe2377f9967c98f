"""The site that `make docs` builds. It fetches nothing, when it is built or when it is read."""

import sys
from pathlib import Path

import geo_csrbf

sys.path.insert(0, str(Path(__file__).parent))

project = "geo_csrbf"
release = geo_csrbf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated"]

myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types beside the descriptions.
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"geo_csrbf {release}"
html_show_copyright = False
html_copy_source = False
