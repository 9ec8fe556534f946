import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import qcvar_qiskit

PACKAGE = Path(qcvar_qiskit.__file__).parent
LAYERS = (
    "__init__ vocabulary registry accuracy errors interop notes aliases checks identity files "
    "storage versions display sums quantiles "
    "markets grids reading circuits "
    "backends estimators results risk optimize classical reporting runs resources sweeps api "
    "skfolio cli demo __main__"
)
QUANTUM_PATH = ["circuits", "backends", "estimators", "risk", "optimize"]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imported(tree):
    """Yields the package's modules that one imports: at its top, in functions, or for types."""
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        for name in names:
            if name.startswith("qcvar_qiskit.") and (own := name.partition(".")[2]) in MODULES:
                yield own


IMPORTS = {name: set(imported(tree)) - {name} for name, tree in MODULES.items()}


def layer(module):
    return module.partition(".")[0]


def test_imports_run_one_way():
    rank = LAYERS.split().index
    pairs = [(layer(own), layer(other)) for own in IMPORTS for other in IMPORTS[own]]
    assert len(pairs) > 300
    assert [(own, other) for own, other in pairs if rank(other) > rank(own)] == []
    assert not {("backends", "markets"), ("estimators", "markets")} & set(pairs)


def test_no_modules_import_one_another_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_the_quantum_path_cannot_reach_the_classical_answer():
    reached = {name for name in MODULES if layer(name) in QUANTUM_PATH}
    while more := set().union(*(IMPORTS[name] for name in reached)) - reached:
        reached |= more
    assert {"classical", "reporting"}.isdisjoint(map(layer, reached))
    by_name = {name for name in reached if "import_module" in ast.unparse(MODULES[name])}
    # These are the door to reporting, the optional extras, and the names that users ask for.
    assert by_name == {"display", "errors", "registry"}
    assert [name for name in reached if "BASELINES" in ast.unparse(MODULES[name])] == ["registry"]

    imports = "; ".join(f"import qcvar_qiskit.{name}" for name in sorted(reached))
    script = f"{imports}; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert b"qcvar_qiskit.risk.quantum" in loaded
    assert b"qcvar_qiskit.classical" not in loaded and b"qcvar_qiskit.reporting" not in loaded
