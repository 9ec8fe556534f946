"""``QuantumMeanRisk`` beside ``MeanRisk``: ``python -m benchmarks.skfolio_settings [PART ...]``."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from skfolio import RiskMeasure
from skfolio.measures import cvar
from skfolio.moments import ShrunkMu
from skfolio.optimization import MeanRisk, ObjectiveFunction
from skfolio.prior import BlackLitterman, EmpiricalPrior, EntropyPooling

import qcvar_qiskit as qcvar
from benchmarks.charts import chosen_parts, print_table
from benchmarks.peers.portfolio import sp500
from benchmarks.peers.row import timed
from qcvar_qiskit.skfolio import QuantumMeanRisk


def random_settings(seed: int, history: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return some returns, and arguments that both estimators take."""
    rng = np.random.default_rng(seed)
    start, names = rng.integers(len(history) - 300), rng.choice(history.columns, 5, replace=False)
    returns, first = history.iloc[start : start + 300][names], names[0]
    returns = returns - returns.mean() + rng.uniform(0, 1e-3, 5)
    priors = [
        None,
        EmpiricalPrior(mu_estimator=ShrunkMu()),
        BlackLitterman(views=[f"{first} == 0.004"]),
        EntropyPooling(mean_views=[f"{first} == 0.002"]),
    ]
    choices: dict[str, list[Any]] = {
        "min_weights": [-0.3, 0.05, None],
        "max_weights": [0.4, {first: 0.3}],
        "budget": [0.8, None],
        "max_cvar": [1.1 * cvar(returns.mean(axis=1))],
        "transaction_costs": [1e-4],
        "management_fees": [{first: 2e-4}],
        "linear_constraints": [[f"{first} <= 0.5 * {names[1]} + 0.1"]],
        "cvar_beta": [0.9, 0.98],
    }
    settings = {
        key: own[rng.integers(len(own))] for key, own in choices.items() if rng.random() < 0.3
    }
    if "budget" in settings and settings["budget"] is None:
        settings |= {"min_budget": 0.5, "max_budget": 1.2}
    return returns, settings | {
        "objective_function": [*ObjectiveFunction][seed % 4],
        "prior_estimator": priors[rng.integers(4)],
        "risk_aversion": 0.02,
        "previous_weights": np.full(5, 0.2),
    }


def shortfall(returns: pd.DataFrame, settings: dict[str, Any], **fit: Any) -> float:
    """Return by what share our objective is worse than skfolio's, or our cap is passed."""
    theirs = MeanRisk(risk_measure=RiskMeasure.CVAR, **settings).fit(returns, **fit)
    ours = QuantumMeanRisk(random_state=1, **settings).fit(returns, **fit)
    law, names = theirs.prior_estimator_.return_distribution_, returns.columns
    fees = pd.Series(settings.get("management_fees", {}), dtype=float).reindex(names).fillna(0)

    def score(weights: np.ndarray) -> tuple[float, float]:
        previous = settings.get("previous_weights", 0)
        if isinstance(previous, dict):  # It may name assets that are gone.
            trades = pd.Series(weights, names).sub(pd.Series(previous), fill_value=0).abs().sum()
        else:
            trades = np.abs(weights - previous).sum()
        cost = settings.get("transaction_costs", 0) * trades + fees @ weights
        beta, rows = settings.get("cvar_beta", 0.95), np.nan_to_num(law.returns) @ weights - cost
        risk = -rows.min() if beta == 1 else cvar(rows, beta, sample_weight=law.sample_weight)
        gain, aversion = np.nan_to_num(law.mu) @ weights - cost, settings.get("risk_aversion", 1)
        scores = {"RISK": risk, "RETURN": -gain, "UTILITY": aversion * risk - gain}
        name = theirs.objective_function.name.partition("_")[2]
        return -gain / risk if name == "RATIO" else scores[name], risk

    found = [0.0]
    for own, other in zip(*map(np.atleast_2d, (ours.weights_, theirs.weights_)), strict=True):
        (value, risk), best = score(own), score(other)[0]
        found += [abs(value - best) / abs(best), risk / (settings.get("max_cvar") or np.inf) - 1]
    return max(found)


def settings() -> None:
    """100 random settings, priors included."""
    history, found, refused = sp500(), [], 0
    for seed in range(200):
        returns, given = random_settings(seed, history)
        try:
            MeanRisk(risk_measure=RiskMeasure.CVAR, **given).fit(returns)
        except Exception:  # skfolio finds no optimum either.
            refused += 1
            continue
        try:
            found.append(shortfall(returns, given))
        except qcvar.InputError as error:
            found.append(np.inf)
            print(error)
        if found[-1] > 0.01:
            print(seed, found[-1], given)
        if len(found) == 100:
            break
    row = len(found), refused, 100 * float(np.median(found)), 100 * max(found)
    print_table(["settings", "more that skfolio refuses", "median shortfall in %", "worst"], [row])


def least_cvar(returns: np.ndarray, most: int, least: float = 0.0, alpha: float = 0.95) -> float:
    """Return the least CVaR of at most so many long positions, by one mixed-integer program."""
    rows, count = returns.shape
    one, eye = np.ones((1, count)), sparse.eye_array(count)
    # The variables: the weights, whether each is held, VaR, and each row's excess.
    blocks = [
        [100 * returns, None, np.ones((rows, 1)), sparse.eye_array(rows)],
        [-eye, eye, None, None],
        [eye, -least * eye, None, None],
        [one, None, None, None],
        [None, -one, None, None],
    ]
    lower = np.concatenate([np.zeros(rows + 2 * count), [1, -most]])
    upper = np.concatenate([np.full(rows + 2 * count, np.inf), [1, 0]])
    costs = np.concatenate([np.zeros(2 * count), [1], np.full(rows, 1 / rows / (1 - alpha))])
    places = np.arange(len(costs))
    is_binary = (count <= places) & (places < 2 * count)
    bounds = optimize.Bounds(
        np.where(places == 2 * count, -np.inf, 0), np.where(is_binary, 1, np.inf)
    )
    limits = optimize.LinearConstraint(sparse.block_array(blocks), lower, upper)
    return optimize.milp(costs, constraints=limits, integrality=is_binary, bounds=bounds).fun / 100


def cardinality() -> None:
    """At most 5 of 20 stocks over 1,000 days, beside the mixed-integer program."""
    history, rows, limits = sp500(), [], qcvar.Constraints(max_assets=5)
    for end in (8312, 6000, 3000):
        returns = history.iloc[end - 1000 : end]
        theirs, least = timed(least_cvar, returns.to_numpy(), 5)
        ours, best = timed(
            qcvar.minimize_cvar, returns, constraints=limits, seed=1, reference=False
        )
        above = 100 * (cvar(returns @ best.weights) / least - 1)
        rows.append(
            (str(returns.index[-1].date()), above, best.converged, len(best.history), ours, theirs)
        )
    print_table(["days up to", "% above", "converged", "steps", "seconds", "the program's"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in chosen_parts(["settings", "cardinality"]):
        {"settings": settings, "cardinality": cardinality}[part]()
