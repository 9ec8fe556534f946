"""The two-obligor book on a fake Heron device."""

import numpy as np
import pytest
from qiskit_aer import AerSimulator

import qcvar_qiskit as qcvar

BOOK = qcvar.CreditPortfolio([0.15, 0.25], [0.1, 0.05], [1, 2])


@pytest.fixture(scope="module")
def boston():
    return qcvar.DeviceBackend("fake_boston")


def test_a_grover_step_has_at_most_fifty_two_qubit_gates(boston):
    problem = qcvar.tail_problem(BOOK, threshold=2, construction="compact")
    assert problem.registers["factors"] == 2 and boston.compiled(problem).step.two_qubit_gates <= 50


@pytest.mark.parametrize(
    "options",
    [{}, {"threshold": 1}, {"payload": "excess"}, {"construction": "shallow"}, {"share": 0.4}],
)
def test_routed_circuits_turn_by_the_right_angle(options, boston):
    problem = qcvar.tail_problem(BOOK, **{"threshold": 2} | options)
    compiled, angle = boston.compiled(problem), qcvar.IdealBackend().angle(problem)
    for power in range(3):
        circuit = compiled.circuit(power).remove_final_measurements(inplace=False)
        circuit.save_probabilities(compiled.objective)
        found = AerSimulator().run(circuit, shots=1).result().data()["probabilities"][1]
        assert found == pytest.approx(np.sin((2 * power + 1) * angle) ** 2, abs=1e-6)


def test_the_readout_is_corrected_and_the_cvar_holds(boston):
    assert 0 < boston.noise(qcvar.tail_problem(BOOK, threshold=2)).false_miss < 0.05
    cvar = qcvar.estimate_risk(BOOK, backend=boston, confidence=0.99, seed=1).cvar
    assert cvar.low <= 2.85737 <= cvar.high < cvar.low + 0.32
