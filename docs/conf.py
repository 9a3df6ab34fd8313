import os
from importlib import metadata

os.environ.setdefault("ZFIT_DISABLE_TF_WARNINGS", "1")

project = "zfit-sphharm"
author = copyright = "The zfit-sphharm developers"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
