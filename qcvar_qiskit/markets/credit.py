"""Credit portfolios on qiskit-finance's Gaussian conditional independence model."""

import warnings
from collections.abc import Sequence

import numpy as np

from qcvar_qiskit.aliases import TableLike
from qcvar_qiskit.checks import check_array, check_count, check_positive
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.registers import (
    RegisterModel,
    Source,
    Variable,
    asset_names,
    check_source_width,
)


class CreditPortfolio(RegisterModel):
    """Obligors that default independently, given one latent Gaussian factor.

    An obligor's "return" is minus its loss on default, and its weight is 1 unless given, so the
    contributions of a gradient are each obligor's part of CVaR.

    Args:
        p_zeros: Each obligor's chance of default.
        rhos: Its sensitivity to the factor, from 0 to below 1.
        losses: What its default costs.
        n_z: Qubits of the factor.
        z_max: The factor is cut off at so many standard deviations.
        names: Of the obligors.
    """

    kind = "credit_portfolio"
    fully_invested = False

    def __init__(
        self,
        p_zeros: TableLike,
        rhos: TableLike,
        losses: TableLike,
        *,
        n_z: int = 2,
        z_max: float = 2,
        names: Sequence[str] | None = None,
    ) -> None:
        from qiskit.quantum_info import Statevector
        from qiskit_finance.circuit.library import GaussianConditionalIndependenceModel

        chances, links = check_array("p_zeros", p_zeros), check_array("rhos", rhos)
        costs = check_array("losses", losses)
        if not (chances.ndim == 1 and chances.size and chances.shape == links.shape == costs.shape):
            raise InputError("p_zeros, rhos and losses must be lists with one entry per obligor.")
        if not np.all((chances > 0) & (chances < 1) & (links >= 0) & (links < 1)):
            raise InputError("Each p_zero must lie in (0, 1), and each rho in [0, 1).")
        n_z, count = check_count("n_z", n_z), len(costs)
        check_source_width(n_z + count)
        assets = asset_names(names, count, p_zeros, rhos, losses)
        variables = tuple(Variable(name, (n_z + k,), 0.0, 1.0) for k, name in enumerate(assets))
        with warnings.catch_warnings():
            # The model is built from Qiskit classes that are deprecated but still work.
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.simplefilter("ignore", PendingDeprecationWarning)
            circuit = GaussianConditionalIndependenceModel(
                n_z, check_positive("z_max", z_max), chances.tolist(), links.tolist()
            )
            source = Source("credit", Statevector(circuit).probabilities(), variables, circuit)
        super().__init__(assets, [source], np.zeros(count), -np.diag(costs))

    def describe(self) -> str:
        return f"credit portfolio of {len(self.assets)} obligors, {self.scenario_count} scenarios"
