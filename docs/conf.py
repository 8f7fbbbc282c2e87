"""Settings for the site that `make docs` builds. The build needs no network."""

from importlib.metadata import version as version_of

project = "airlock-green"
release = version_of(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# Headings get the anchors that GitHub gives them, so a link works in both places.
myst_heading_anchors = 4
autodoc_member_order = "bysource"
# Each docstring describes its parameters, and annotations would bury the names in a signature.
autodoc_typehints = "none"
default_role = "code"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
