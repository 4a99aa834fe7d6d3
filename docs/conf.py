"""The site's settings. From the top of a clone: sphinx-build -W -c docs . build/site."""

from importlib.metadata import version as installed_version

project, release, root_doc = "hamst_pymc", installed_version("hamst_pymc"), "docs/index"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb", "notebooks/README.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]

# The pages are written for GitHub, so its equations and anchors must mean the same here.
myst_enable_extensions, myst_fence_as_directive, myst_heading_anchors = ["dollarmath"], ["math"], 3
nb_execution_mode = "off"  # the notebooks are stored with the figures of a full run

default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True

html_theme, html_title, html_show_copyright = "furo", f"hamst_pymc {release}", False
html_extra_path = ["site/index.html"]
