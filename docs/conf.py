"""Sphinx's settings."""

import logging
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

from qcvar_qiskit import __version__

project = "qcvar-qiskit"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]  # A build leaves the second beside the first.
html_theme = "furo"
html_show_copyright = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
myst_heading_anchors = 2
myst_enable_extensions = ["dollarmath"]
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_title = project
nb_execution_mode = "force"
nb_execution_excludepatterns = ["_notebooks/*"]  # These are stored with their outputs.
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 300
napoleon_use_ivar = True

# Sphinx reads only what lies below this folder.
here = Path(__file__).parent
shutil.rmtree(here / "_notebooks", ignore_errors=True)
shutil.copytree(here.parent / "notebooks", here / "_notebooks", ignore=shutil.ignore_patterns(".*"))

# The theme turns on every logger, and Qiskit logs as it is imported.
logging.getLogger("qiskit").setLevel(logging.WARNING)

#: Makes a page a notebook, whose hidden first cell writes the manual's prices.csv.
NOTEBOOK = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
---
```{code-cell} ipython3
:tags: [remove-cell]
from skfolio.datasets import load_sp500_dataset

load_sp500_dataset()[["AAPL", "JNJ", "MSFT", "XOM"]].tail(501).to_csv("prices.csv")
```
"""


def prepare_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Have a page's Python run, and link it to the glossary. Its file stays plain Markdown."""
    if name.startswith("_notebooks"):
        return
    text, blocks = re.subn(r"^```python$", "```{code-cell} ipython3", source[0], flags=re.M)
    text = re.sub(r"(\.plot\(.*\))\n```", r"\1;\n```", text)  # Shows the plot, and not its axes.
    footer = "" if name == "glossary" else "\n\n*The {doc}`glossary </glossary>` has the terms.*\n"
    source[0] = NOTEBOOK * bool(blocks) + text + footer


def setup(app: Sphinx) -> None:
    """Hook into the build."""
    app.connect("source-read", prepare_page)
