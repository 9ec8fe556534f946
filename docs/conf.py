"""Sphinx's settings."""

import logging

from qcvar_qiskit import __version__

project = "qcvar-qiskit"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
myst_heading_anchors = 2
napoleon_use_ivar = True

# The theme turns on every logger, and Qiskit logs as it is imported.
logging.getLogger("qiskit").setLevel(logging.WARNING)
