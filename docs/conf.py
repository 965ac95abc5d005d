"""The manual as a site: ``sphinx-build -W docs build/html``, after ``pip install ".[docs]"``."""

import sys
import tempfile
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import polyrobust
import statespace_bridge

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "polyrobust"
release = polyrobust.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx-mathjax-offline",
    "matplotlib.sphinxext.plot_directive",
    "public_names",
]
exclude_patterns = ["_templates"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# In a docstring, `name` is a link if the reference has that name, and plain code otherwise.
default_role = "py:obj"
autodoc_typehints = "none"
toc_object_entries = False
# Link the package's own classes where a docstring gives the type of a parameter.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {
    name: f"{package.__name__}.{name}"
    for package in (polyrobust, statespace_bridge, statespace_bridge.regions)
    for name in package.__all__
    if name[0].isupper()
}
# numpydoc's default links lead to other sites, which a build without a network cannot resolve.
numpydoc_xref_aliases |= {name: name for name in DEFAULT_LINKS}
# The class template lists the members.
numpydoc_show_class_members = False
# The pages of Fit and fit would be one file on Windows and macOS.
autosummary_filename_map = {"polyrobust.Fit": "polyrobust.Fit-class"}
# The context of the templates holds a function, which Sphinx cannot cache.
suppress_warnings = ["config.cache"]

plot_include_source = True
plot_formats = ["png"]
plot_html_show_formats = False
plot_html_show_source_link = False
plot_working_directory = tempfile.mkdtemp()

html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
html_theme_options = {
    "page_width": "1200px",
    "sidebar_width": "260px",
    "body_max_width": "none",
    "description": "Robust digital controller design",
}
