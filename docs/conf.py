"""Sphinx's settings. `make docs` builds the site, and needs no network."""

import sys
from pathlib import Path

import rpurn_jax

sys.path.insert(0, str(Path(__file__).with_name("_site")))

project = html_title = "rpurn_jax"
release = rpurn_jax.__version__
language = "en"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "mathml",
    "reference",
]
exclude_patterns = ["_site"]
templates_path = ["_site"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3

# They would turn the two hyphens of a flag into a dash.
smartquotes = False
default_role = "literal"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
# On a Mac or on Windows, the pages of `Fit` and `fit` would be one file.
autosummary_filename_map = {
    f"rpurn_jax.{name}": f"rpurn_jax.{name}.class"
    for name in rpurn_jax.__all__
    if name != name.lower() and name.lower() in rpurn_jax.__all__
}

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["_site/style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False
