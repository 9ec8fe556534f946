"""The main job in three short parts: ``python -m qcvar_qiskit.demo``."""

import sys
import textwrap
import time
from typing import Any

import numpy as np

from qcvar_qiskit.api.minimize import minimize_cvar
from qcvar_qiskit.api.risk import estimate_risk
from qcvar_qiskit.errors import MissingExtraError, import_extra
from qcvar_qiskit.markets.credit import CreditPortfolio
from qcvar_qiskit.reading import load_scenarios
from qcvar_qiskit.reporting.terminal import show

_BUDGET = 100_000
_SAMPLERS = {"importance": "importance sampling", "sobol": "Sobol points", "mc": "Monte Carlo"}


def _say(text: str) -> None:
    print(f"\n{textwrap.fill(text, 100)}\n", flush=True)


def _on_aer(prices: Any) -> None:
    _say(
        "1. Real circuits. CVaR is the mean loss on the worst days. Aer simulates every gate of "
        "its estimate, for 3 stocks over 32 days."
    )
    market = load_scenarios(prices, assets=["AAPL", "JNJ", "XOM"], last=32)
    risk = estimate_risk(market, alpha=0.9, epsilon=5e-4, estimator="iqae", backend="aer", seed=1)
    show(risk)
    assert risk.exact is not None
    holds = "holds" if risk.cvar.low <= risk.exact.cvar <= risk.cvar.high else "misses"
    _say(f"The interval comes from shots alone, and it {holds} the exact answer.")


def _against_samplers() -> None:
    _say(
        "2. The queries saved. A query is one run of the circuit, or one classical sample. Each "
        f"method gets {_BUDGET:,} for the CVaR at 99.9% of 200 invented loans."
    )
    rng = np.random.default_rng(1)
    exposures = np.ceil(rng.lognormal(1.2, 1.2, 200))
    book = CreditPortfolio(np.geomspace(3e-4, 0.05, 200), np.full(200, 0.2), exposures)
    widths, options = {}, dict[str, Any](alpha=0.999, reference=False, seed=1)
    for estimator, name in {"phase": "circuits", **_SAMPLERS}.items():
        cvar = estimate_risk(book, budget=_BUDGET, estimator=estimator, **options).cvar
        widths[name] = (cvar.high - cvar.low) / 2
        print(f"  {name:20}{cvar.value:9.2f} +/- {widths[name]:.2f}", flush=True)
    start = time.perf_counter()
    exact = estimate_risk(book, estimator="exact", **options).cvar
    seconds, ours = time.perf_counter() - start, widths.pop("circuits")
    best = min(widths, key=widths.__getitem__)
    _say(
        f"The interval of the best sampler, {best}, is {widths[best] / ours:.1f} times as wide as "
        "that of the circuits. That is a gain in queries, not in time: this book has one factor, "
        f"so a quadrature draws nothing and gives {exact.value:.2f} in {seconds:.1f} s."
    )


def _from_a_poor_start(prices: Any) -> None:
    market = load_scenarios(prices, last=2048)
    start = {market.assets[int(np.argmax(market.std))]: 1.0}
    _say(
        "3. A better portfolio. The optimiser follows estimated gradients over 20 stocks and 2,048 "
        f"days. It starts with everything in the most volatile stock, {next(iter(start))}."
    )
    first = estimate_risk(market, start, seed=1).cvar
    show(best := minimize_cvar(market, initial=start, seed=1))
    assert best.exact and best.exact.optimum and best.gap is not None and best.lower_bound
    _say(
        f"CVaR fell from {first:.2%} to {best.cvar:.2%}. The shots certify that this is within "
        f"{best.gap / best.lower_bound:.2%} of the least possible, and a linear program finds it "
        f"{best.exact.cvar / best.exact.optimum - 1:.2%} above. All of this was simulated."
    )


def main() -> None:
    """Show real circuits, the queries that they save, and an optimisation."""
    try:
        prices = import_extra("skfolio.datasets", "demo", "The demo").load_sp500_dataset()
    except MissingExtraError as error:
        sys.exit(str(error))
    _on_aer(prices)
    _against_samplers()
    _from_a_poor_start(prices)


if __name__ == "__main__":
    main()
