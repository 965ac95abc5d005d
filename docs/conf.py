"""The manual as a site: ``sphinx-build -W docs build/html``, after ``pip install ".[docs]"``."""

import tempfile

import polyrobust

project, release = "polyrobust", polyrobust.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "numpydoc",
    "sphinx-mathjax-offline",
    "matplotlib.sphinxext.plot_directive",
]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "literal"
autodoc_default_options = {"members": True}
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_include_source, plot_formats, plot_html_show_formats = True, ["png"], False
plot_html_show_source_link, plot_working_directory = False, tempfile.mkdtemp()
html_show_copyright, html_show_sourcelink = False, False
html_theme_options = {"page_width": "1150px", "description": "Robust digital controller design"}
