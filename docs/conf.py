from importlib.metadata import version as _version

project = "pymc_cs"
release = _version("pymc_cs")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_enable_extensions = ["dollarmath", "amsmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
# A shape in a parameter's type, such as (..., d, d), is taken for a reference to an attribute `d`.
suppress_warnings = ["ref.python"]
