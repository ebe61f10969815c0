"""The site, for Sphinx. The pages are Markdown that reads well as plain files too."""

import gmm_jax

project = "gmm_jax"
release = gmm_jax.__version__
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
default_role = "literal"  # docstrings put code between single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
