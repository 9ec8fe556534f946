"""The examples in the docstrings run, and give what they show."""

import doctest
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar

PACKAGE = Path(qcvar.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text()
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples(name):
    public = {key: getattr(qcvar, key) for key in qcvar.__all__}
    found = doctest.testmod(import_module(name), extraglobs=public | {"np": np, "pd": pd})
    assert found.attempted and not found.failed
