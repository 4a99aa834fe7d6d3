"""The site's settings. From the top of a clone: sphinx-build -W -c docs . build/site."""

from importlib.metadata import version as installed_version

project, release, root_doc = "hamst_pymc", installed_version("hamst_pymc"), "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/guides/*.md", "notebooks/*.ipynb", "notebooks/README.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]

# The pages are written for GitHub, so its equations and anchors must mean the same here.
myst_enable_extensions, myst_fence_as_directive, myst_heading_anchors = ["dollarmath"], ["math"], 3

# The build runs the guides, so that their output cannot go stale. The lessons are stored with that of a full run.
nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 900

default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True

html_theme, html_title, html_show_copyright = "furo", f"hamst_pymc {release}", False
html_extra_path = ["site/index.html"]
html_static_path, html_css_files = ["site/manual.css"], ["manual.css"]
