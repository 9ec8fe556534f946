"""The circuits with clocks, against statevectors and truth tables."""

import math
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_algorithms import EstimationProblem
from scipy.signal.windows import dpss
from scipy.stats import chisquare

import qcvar_qiskit as qcvar
from qcvar_qiskit.backends.aer import clock_probabilities
from qcvar_qiskit.backends.ideal.joint_law import exact_law
from qcvar_qiskit.backends.ideal.phase_law import draw_reading
from qcvar_qiskit.backends.protocol import ClockExperiment
from qcvar_qiskit.circuits.clocks.arctan import ArctanGate
from qcvar_qiskit.circuits.clocks.joint import JointCircuit, Multiplier
from qcvar_qiskit.circuits.clocks.phase import PhaseCircuit
from qcvar_qiskit.circuits.clocks.product import ProductGate
from qcvar_qiskit.circuits.clocks.textbook import TextbookCircuit, flat
from qcvar_qiskit.circuits.clocks.windows import Kaiser, Prolate, narrowest
from qcvar_qiskit.circuits.lowering import expand, is_standard
from qcvar_qiskit.circuits.tolerant.ands import AndGate

RETURNS = np.array([[0.02, 0.01], [0.01, -0.03], [-0.01, -0.01], [-0.04, -0.02]])
PROBABILITIES = np.array([0.4, 0.3, 0.2, 0.1])
MARKET = qcvar.Scenarios(RETURNS, PROBABILITIES)


def measured_law(circuit):
    """Returns the law of a circuit's classical bits, by Qiskit's own statevector."""
    qubits = [circuit.find_bit(item.qubits[0]).index for item in circuit if item.clbits]
    return Statevector(circuit.remove_final_measurements(inplace=False)).probabilities(qubits)


def amplitudes_of(window):
    side = np.sqrt(np.repeat(window.probabilities, 2**window.low_bits) / 2**window.low_bits / 2)
    return np.append(side[::-1], side)


def phase_law(window, offset, angle):
    """Returns the law of a reading, from its definition."""
    count, places = 2**window.bits, np.arange(window.size)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(count), places) / count)
    sides = [amplitudes_of(window) * np.exp(1j * places * (offset + s * angle)) for s in (2, -2)]
    return sum(np.abs(waves @ side) ** 2 for side in sides) / count / 2


def two_objectives():
    circuit = QuantumCircuit(2)
    circuit.ry(0.9, 0)
    circuit.cry(1.7, 0, 1)
    return EstimationProblem(circuit, [0, 1], is_good_state=lambda bits: bits == "01")


PROBLEMS = {
    "a user's": two_objectives,
    "shallow": lambda: qcvar.tail_problem(MARKET, threshold=0.005, construction="shallow"),
    "compact, with a coin": lambda: qcvar.tail_problem(
        MARKET, threshold=0.005, share=0.3, resolution=0.01
    ),
    "ripple": lambda: qcvar.tail_problem(
        qcvar.CreditPortfolio([0.3], [0], [1], n_z=1), threshold=1, construction="ripple"
    ),
}


@pytest.mark.parametrize("window", [Prolate(1, 0, 2), Prolate(3, 0, 2.5), Prolate(2, 1, 3)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_whole_phase_circuit_against_a_statevector(name, window):
    problem = PROBLEMS[name]()
    experiment = ClockExperiment(PhaseCircuit(problem, window, 0.21))
    expected = phase_law(window, 0.21, qcvar.IdealBackend().angle(problem))
    np.testing.assert_allclose(measured_law(experiment.circuit()), expected, atol=1e-10)
    on_aer = clock_probabilities(experiment.clocked, experiment.num_qubits)
    np.testing.assert_allclose(on_aer, expected, atol=1e-10)


@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_textbook_circuit_against_a_statevector(name, bits):
    problem = PROBLEMS[name]()
    circuit = ClockExperiment(TextbookCircuit(problem, flat(bits))).circuit()
    angle, states = qcvar.IdealBackend().angle(problem), 2**bits
    errors = np.add.outer([angle, -angle], np.pi * np.arange(states) / states) + 1e-12
    fejer = (np.sin(states * errors) / states / np.sin(errors)) ** 2
    np.testing.assert_allclose(measured_law(circuit), fejer.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(phase_law(flat(bits), 0, angle), fejer.mean(axis=0), atol=1e-9)


def test_a_is_never_controlled_and_each_use_is_counted():
    clocked = PhaseCircuit(two_objectives(), Prolate(5, 0, 3), 0.0)
    uses = [block for block in clocked.blocks() if block.gate.name in ("A", "A_dg")]
    assert len(uses) == clocked.queries == 9 and {block.qubits for block in uses} == {(0, 1)}


@pytest.mark.parametrize(
    "window", [Prolate(3, 0, 2), Prolate(40, 0, 1), Prolate(20, 3, 1), flat(8)]
)
def test_the_simulator_draws_from_that_law(window):
    clocked, rng = PhaseCircuit(two_objectives(), window, 0.013), np.random.default_rng(0)
    seen = np.bincount(
        [draw_reading(clocked, 0.4, rng) for _ in range(10_000)], minlength=2**window.bits
    )
    expected = 10_000 * phase_law(window, 0.013, 0.4)
    # The far readings are pooled, by where they lie.
    bins = np.where(
        expected > 20, np.arange(len(seen)), len(seen) + 4 * np.arange(len(seen)) // len(seen)
    )
    seen, expected = (np.bincount(bins, counts) for counts in (seen, expected))
    assert chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize(("failure", "bandwidth"), [(0.05, 2.56), (0.01, 3.51), (1e-6, None)])
@pytest.mark.parametrize("half_width", [0.05, 1e-3, 2e-5])
def test_a_windows_leak_is_what_is_claimed(half_width, failure, bandwidth):
    window = narrowest(half_width, failure)
    claimed, amplitudes = window.half_width(failure), amplitudes_of(window)
    lags = np.fft.irfft(np.abs(np.fft.rfft(amplitudes, 2 * window.size)) ** 2)[: window.size]
    inside = 2 * claimed / np.pi * np.sinc(2 * claimed / np.pi * np.arange(window.size)) @ lags
    leak = 1 - (2 * inside - 2 * claimed / np.pi)
    assert 0.4 * failure < leak <= failure and claimed <= half_width
    if bandwidth:
        assert claimed * window.size == pytest.approx(bandwidth, abs=0.015)


def test_the_window_is_slepians():
    expected = dpss(256, 3.5 / np.pi, norm=2)
    np.testing.assert_allclose(amplitudes_of(Prolate(128, 0, 3.5)), expected, atol=1e-5)


def run_classically(placed, bits):
    """Returns the phase that some reversible and diagonal gates give a basis state, in place."""
    phase = 0.0
    for gate, qubits in expand(placed, lambda g: is_standard(g) or isinstance(g, AndGate)):
        if gate.name == "rz":
            phase += gate.params[0] * (bits[qubits[0]] - 0.5)
            continue
        assert gate.name in ("x", "cx", "ccx", "and_gate", "and_dg")
        assert gate.name != "and_gate" or not bits[qubits[-1]]
        bits[qubits[-1]] ^= all(bits[qubit] for qubit in qubits[:-1])
        assert gate.name != "and_dg" or not bits[qubits[-1]]
    return phase


def write(bits, qubits, number):
    for i, qubit in enumerate(qubits):
        bits[qubit] = number >> i & 1


@pytest.mark.parametrize(("size", "is_signed"), [(1, False), (2, True), (4, False), (4, True)])
def test_the_product_truth_table(size, is_signed):
    gate = ProductGate(size, is_signed, 3, 6)
    at, least = gate.positions(), -(1 << size - 1) * is_signed
    for value, clock in product(range(least, least + 2**size), range(-4, 4)):
        bits, expected = [0] * gate.num_qubits, [0] * gate.num_qubits
        for state, total in ((bits, 5), (expected, 5 + value * clock)):
            for name, number in (("value", value), ("clock", clock), ("total", total)):
                write(state, at[name], number)
        run_classically([(gate, range(gate.num_qubits))], bits)
        assert bits == expected


@pytest.mark.parametrize(("size", "one"), [(6, 5), (12, 1000), (24, 40_000), (10, 2**20 - 1)])
def test_the_arctan_phase(size, one):
    gate, rng = ArctanGate(size, one), np.random.default_rng(0)
    ends = [0, 1, -1, 2 ** (size - 1) - 1, -(2 ** (size - 1))]
    totals = [
        *ends,
        *(int(x) >> int(rng.integers(size)) for x in rng.integers(ends[4], ends[3], 8)),
    ]
    for flag, total in [(0, ends[3]), *((1, total) for total in totals)]:
        bits = [flag] + [0] * (gate.num_qubits - 1)
        write(bits, gate.positions()["total"], total)
        before = bits.copy()
        phase = run_classically([(gate, range(gate.num_qubits))], bits)
        assert bits == before and abs(phase - 2 * flag * math.atan(total / one)) <= 2 / one


def joint_on(
    problem, tables, bits, applications, is_arithmetic=False, shifts=(None, None), one=1000
):
    multipliers = [
        Multiplier((0, 1), np.array(t), 0, s) for t, s in zip(tables, shifts, strict=False)
    ]
    offsets = np.array([0.1, 0.3])[: len(tables)]
    return JointCircuit(
        problem, multipliers, one, Kaiser(bits), applications, offsets, is_arithmetic
    )


TABLES = [[-130, 40, 90, 260], [70, -300, 10, 120]]


@pytest.mark.parametrize("construction", ["shallow", "compact"])
@pytest.mark.parametrize(("assets", "bits"), [(1, 4), (2, 2)])
def test_the_whole_joint_circuit_against_a_statevector(assets, bits, construction):
    problem = qcvar.tail_problem(MARKET, threshold=0.0, construction=construction, resolution=0.004)
    clocked = joint_on(problem, TABLES[:assets], bits, 3)
    window, flags, state = clocked.window, -RETURNS.mean(axis=1) > 0, np.sqrt(PROBABILITIES)

    # By the definition: G is applied to A|0> for each value of the clocks.
    amplitudes = np.zeros([2**bits] * assets, dtype=complex)
    for at in np.ndindex(amplitudes.shape):
        u = window.values[list(at[::-1])]
        phases = np.exp(2j * np.arctan(flags * (u @ TABLES[:assets]) / 1000))
        step = (2 * np.outer(state, state) - np.eye(4)) * phases
        amplitudes[at] = state @ np.linalg.matrix_power(step, 3) @ state
        amplitudes[at] *= window.amplitudes[list(at)].prod() * np.exp(1j * u @ clocked.offsets)
    expected = np.abs(np.fft.fftn(amplitudes, norm="ortho").ravel()) ** 2

    experiment = ClockExperiment(clocked)
    kept = measured_law(experiment.circuit())[:: 2 ** len(clocked.checked)]
    on_aer = clock_probabilities(clocked, experiment.num_qubits)
    for found in (kept, on_aer, exact_law(clocked, qcvar.IdealBackend().flagged_states(clocked))):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert 0.5 < expected.sum() < 1 and experiment.queries(qcvar.Round(2, 1, 1)) == 6


def test_the_arithmetic_gives_the_same_phase():
    problem = qcvar.tail_problem(MARKET, threshold=0.005, construction="ripple")
    tables, rng = np.array([TABLES[0], [-90, -26, 38, 102]]), np.random.default_rng(1)
    clocked = joint_on(problem, tables, 4, 2, True, (None, 6))
    constants = clocked.start[len(problem.setup) + 2 : -len(problem.blocks)]
    for _ in range(12):
        bits, row, u = (
            [0] * ClockExperiment(clocked).num_qubits,
            rng.integers(4),
            rng.integers(-8, 8, 2),
        )
        bits[problem.objective_qubits[0]] = 1
        for qubits, number in (((0, 1), row), *zip(clocked.clocks, u, strict=True)):
            write(bits, qubits, int(number))
        run_classically([(block.gate, block.qubits) for block in constants], bits)
        before = bits.copy()
        phase = run_classically([(block.gate, block.qubits) for block in clocked.phase], bits)
        assert bits == before
        assert phase == pytest.approx(2 * math.atan(u @ tables[:, row] / 1000), abs=2e-3)


def test_an_edited_gate_changes_what_ideal_reads():
    def readings(edit):
        clocked = PhaseCircuit(two_objectives(), Prolate(4, 0, 2), 0.0)
        if edit:
            clocked.end[-1].gate.definition.x(2)
        job = qcvar.Job([ClockExperiment(clocked)] * 12, 0, 1)
        return np.array([found.readings[0, 0] for found in qcvar.IdealBackend().run(job)])

    plain, edited = (np.abs((readings(edit) + 4) % 8 - 4) for edit in (False, True))
    assert np.median(plain) <= 1 < 3 <= np.median(edited)
