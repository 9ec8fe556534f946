"""Sphinx's settings."""

import logging
import shutil
from pathlib import Path

from qcvar_qiskit import __version__

project = "qcvar-qiskit"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
myst_heading_anchors = 2
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"
napoleon_use_ivar = True

# Sphinx reads only what lies below this folder.
here = Path(__file__).parent
shutil.rmtree(here / "_notebooks", ignore_errors=True)
shutil.copytree(here.parent / "notebooks", here / "_notebooks", ignore=shutil.ignore_patterns(".*"))

# The theme turns on every logger, and Qiskit logs as it is imported.
logging.getLogger("qiskit").setLevel(logging.WARNING)
