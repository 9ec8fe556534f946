"""What models and books share: returns that are a matrix of loadings times their variables."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.inputs.base import Inputs, Payload
from qcvar_qiskit.markets.grid_book import GridBook
from qcvar_qiskit.markets.registers import RegisterModel

#: In a larger market, no one scenario at VaR moves the gradient noticeably.
_MOST_HEAVY_SCENARIOS = 2**16


class LinearInputs(Inputs):
    """Payloads measure the variables, and the loadings turn their tail means into a gradient."""

    market: GridBook | RegisterModel

    def __init__(self, market: GridBook | RegisterModel, registers: dict[str, int]) -> None:
        super().__init__(market, registers)
        self.has_heavy_scenarios = market.scenario_count <= _MOST_HEAVY_SCENARIOS

    @property
    @abstractmethod
    def _variable_reach(self) -> Floats:
        """How far each variable can lie from its centre."""

    @cached_property
    def payloads(self) -> tuple[Payload, ...]:
        return tuple(
            payload
            for k in np.flatnonzero(self.leverage).tolist()
            for payload in self._sides(k, self.variable(k)[2] - self.centre[k], self.loaders)
        )

    @cached_property
    def reach(self) -> Floats:
        return self.to_gradient(self._variable_reach, absolute=True)

    @cached_property
    def radius(self) -> float:
        radius, loadings = float(np.linalg.norm(self.reach)), self.market.loadings
        if isinstance(loadings, np.ndarray):
            spectral = np.linalg.norm(loadings * self._variable_reach, 2)
            radius = min(radius, float(spectral) * math.sqrt(len(self.names)))
        return radius

    def to_gradient(self, deviations: Floats, absolute: bool = False) -> Floats:
        loadings = self.market.loadings
        return abs(loadings) @ deviations if absolute else -(loadings @ deviations)

    def importance(self, sizes: Floats) -> Floats:
        return sizes @ abs(self.market.loadings)

    @cached_property
    def leverage(self) -> Floats:
        return np.sqrt((self.market.loadings**2).sum(axis=0))
