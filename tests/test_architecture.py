import ast
import re
from pathlib import Path

import qcvar_qiskit

PACKAGE = Path(qcvar_qiskit.__file__).parent
LAYERS = (
    "__init__ errors notes checks files storage versions reporting parallel markets circuits "
    "backends estimators results risk optimize resources sweeps cli demo __main__"
)


def imported_modules(node):
    """Yields the modules that are imported at run time."""
    if isinstance(node, ast.ImportFrom):
        yield node.module
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported_modules(child)


def test_imports_run_one_way():
    rank, upward = LAYERS.split().index, []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module in imported_modules(ast.parse(path.read_text())):
            layer = re.match(r"qcvar_qiskit\.(\w+)", module)
            if layer and rank(layer[1]) > rank(own):
                upward.append((path.name, module))
            if layer and own in ("backends", "estimators") and layer[1] == "markets":
                upward.append((path.name, module))
    assert upward == []
