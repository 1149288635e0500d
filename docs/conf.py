"""Settings of the documentation site: `sphinx-build -W docs build/site`."""

import importlib
import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent / "_site"), str(Path(__file__).parents[1])]

project = "femnbvp"
release = importlib.import_module(project).__version__  # of this clone, which the site describes

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
extensions += ["pages"]  # _site/pages.py: the front page, the reference and the gallery

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 4
highlight_language = "none"

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_site/site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
