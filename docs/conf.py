"""Sphinx's settings for `make docs`."""

import episweep

project, release = "episweep", episweep.__version__
html_title, html_theme, html_show_copyright = f"episweep {release}", "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
# Docstrings mark code as Markdown does. Their types are for editors, and would crowd the page.
default_role, autodoc_typehints, autodoc_member_order = "literal", "none", "bysource"
# Pygments knows no CSV.
suppress_warnings = ["misc.highlighting_failure"]
