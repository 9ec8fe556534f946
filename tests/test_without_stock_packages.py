"""qiskit-algorithms and qiskit-finance will not import on Qiskit 3. The main job runs without."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
if sys.argv[2] == "missing":
    sys.modules.update(qiskit_algorithms=None, qiskit_finance=None)
import qcvar_qiskit as qcvar
from qcvar_qiskit.cli import main

[getattr(qcvar, name) for name in qcvar.__all__]
table = qcvar.Scenarios([[0.02, 0.01], [0.01, -0.01], [-0.01, -0.01], [-0.04, -0.02]])
for backend in ("aer", "ideal"):
    risk = qcvar.estimate_risk(table, alpha=0.6, backend=backend, confidence=0.999, seed=1)
    assert risk.cvar.low <= 0.0225 <= risk.cvar.high
assert qcvar.minimize_cvar(table, alpha=0.6, seed=1).converged
problem = qcvar.tail_problem(table, threshold=0.005)
assert abs(qcvar.IQAE(epsilon=0.01, seed=1).estimate(problem).estimation - 0.5) < 0.02
book = ["risk", "--model", "credit", "--obligor", "A:0.1:0.2:1"]
assert main(book) == 0 and main([*book, "--approximation", "linear"]) > 0
"""


@pytest.mark.parametrize("fault", ["missing", "broken"])
def test_the_main_job_runs(fault, tmp_path):
    for name in ("qiskit_algorithms", "qiskit_finance"):
        (tmp_path / f"{name}.py").write_text("raise AttributeError('no BlueprintCircuit')")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, tmp_path, fault], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "needs qiskit-finance" in done.stderr and "Traceback" not in done.stderr
