"""The states that a sampler keeps are those that it drew."""

import numpy as np
import pytest

from qcvar_qiskit.classical.proposals import BookProposal
from qcvar_qiskit.markets.registers import FixedGrid, Register, Variable


@pytest.mark.parametrize("qubits", [8, 9, 16, 17])
def test_the_states_of_a_wide_register_do_not_wrap(qubits):
    # The return is the number on the register, and all numbers are equally likely.
    count, number = 2**qubits, Variable("x", tuple(range(qubits)), 0.0, 1.0)
    register = Register("x", np.full(count, 1 / count), (number,))
    grid = FixedGrid(["x"], [register], np.zeros(1), np.eye(1))
    proposal, states = BookProposal(grid, np.ones(1)), np.array([0, count // 2 + 1, count - 1])
    draws = proposal.draw((states[None] + 0.5) / count)
    np.testing.assert_array_equal(draws.states[0], states)
    np.testing.assert_array_equal(proposal.returns(draws.states)[:, 0], states)
