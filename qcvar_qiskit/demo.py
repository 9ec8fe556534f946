"""The main job on real prices: ``python -m qcvar_qiskit.demo``."""

import sys
import warnings

from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.errors import MissingExtraError, QcvarWarning, import_extra
from qcvar_qiskit.reading import load_scenarios
from qcvar_qiskit.reporting.terminal import show


def main() -> None:
    """Optimise a small portfolio on Aer, and then 20 assets on the ideal backend."""
    try:
        prices = import_extra("skfolio.datasets", "demo", "The demo").load_sp500_dataset()
    except MissingExtraError as error:
        sys.exit(str(error))
    # The largest moves of this table are real ones.
    warnings.filterwarnings("ignore", ".*may be a split", QcvarWarning)
    # Aer's gradients stay rough, and the table says how little that proves.
    warnings.filterwarnings("ignore", "The result is proved only", QcvarWarning)
    small = load_scenarios(prices, assets=["AAPL", "JNJ", "XOM"], last=32)
    print(f"Aer simulates every Grover step: {small.describe()}", flush=True)
    show(minimize_cvar(small, alpha=0.9, iterations=8, backend="aer", seed=1))
    large = load_scenarios(prices)
    print(f"\nThe ideal backend runs the ripple circuit: {large.describe()}", flush=True)
    show(minimize_cvar(large, backend="ideal", seed=1))


if __name__ == "__main__":
    main()
