"""One estimation problem about a portfolio's tail, for users who want the circuit itself."""

import numpy as np

from qcvar_qiskit.api.units.portfolios import resolve_portfolio
from qcvar_qiskit.checks import Floats, check_choice, check_number, check_positive
from qcvar_qiskit.circuits.construction import Tail
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.circuits.problem import BlockProblem
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.grids.chooser import GridChooser
from qcvar_qiskit.grids.error import Question
from qcvar_qiskit.markets.base import Market
from qcvar_qiskit.markets.model import Model
from qcvar_qiskit.markets.scenarios import MarketLike, as_market
from qcvar_qiskit.markets.shares import PortfolioLike
from qcvar_qiskit.notes import note
from qcvar_qiskit.registry import CONSTRUCTIONS


def tail_problem(
    market: MarketLike,
    weights: PortfolioLike | None = None,
    *,
    threshold: float,
    payload: str = "probability",
    share: float = 1.0,
    construction: str = "compact",
    resolution: float | None = None,
) -> BlockProblem:
    """Return the circuit A for the tail ``L >= threshold``, as an ``EstimationProblem``.

    Its ``state_preparation`` is A, with named registers and one gate per block, and its
    ``grover_operator`` is Q. Its ``post_processing`` takes the objective probability to the
    quantity below.

    Args:
        market: A market, or a DataFrame or array of returns, shape ``(scenarios, assets)``.
        weights: A sequence, or a mapping by name. Equal by default.
        threshold: A loss, in return units.
        payload: "probability" for ``P(L >= threshold)``; "excess" for ``E[(L - threshold)+]``,
            with the threshold rounded up to the loss register's grid; or the name of an asset (of
            a factor, in a model) for ``E[(v - min v) 1(L >= threshold)]``, where ``v`` is the
            asset's loss ``-r`` or the factor.
        share: Below 1, a coin qubit counts the lowest encoded loss of the tail by this share.
        construction: "compact", "ripple", "fault-tolerant", or the classically precomputed
            "shallow".
        resolution: The largest rounding error of a loss, which sets the register widths. By
            default 2% of the portfolio's scale. A model's grid moves VaR and CVaR by about as
            much.

    Example:
        >>> problem = tail_problem(Scenarios([0.02, 0.01, -0.01, -0.04]), threshold=0.005)
        >>> round(IdealBackend().probability(problem), 6)
        0.5
    """
    market = as_market(market)
    vector = resolve_portfolio(market, weights).weights
    if resolution is None:
        resolution = 0.02 * market.loss_scale(vector)
    check_positive("resolution", resolution)
    inputs = inputs_of(market.discrete or _grid(market, vector, threshold, resolution))
    build = CONSTRUCTIONS[check_choice("construction", construction, CONSTRUCTIONS)]
    check_choice("payload", payload, ["probability", "excess", *inputs.names])
    if not 0 <= check_number("share", share) <= 1:
        raise InputError(f"share must lie between 0 and 1, not {share!r}.")
    if share < 1 and payload == "excess":
        note("The lowest loss of the tail has no excess, so share changes nothing.")
    circuits = build(inputs, vector, resolution)
    integer = circuits.encoding.threshold(check_number("threshold", threshold))
    tail = Tail(integer)
    if share < 1 and integer <= circuits.encoding.top:
        tail = Tail(integer + 1, integer, share)
    below = 0.0
    if payload == "probability":
        mean = circuits.mass(tail)
    elif payload == "excess":
        # Below every loss, the excess has a constant part that no register holds.
        mean, below = circuits.excess(integer), max(circuits.encoding.origin - threshold, 0.0)
    else:
        mean = circuits.moment(tail, inputs.plain_payload(inputs.names.index(payload)))
    problem = mean.problem
    if payload != "probability":
        problem.post_processing = lambda a: below + mean.scale * a
    problem.construction = construction
    return problem


def _grid(model: Market, weights: Floats, threshold: float, resolution: float) -> Market:
    """Return a grid of a continuous model that serves the tail beyond a threshold."""
    assert isinstance(model, Model)
    check_number("threshold", threshold)
    levels = [1 - 10.0**-digits for digits in range(1, 6)]
    alpha = min(levels, key=lambda level: abs(model.tail_guess(weights, level).var - threshold))
    chooser, question = GridChooser(model, np.random.default_rng(0)), Question(weights, alpha, 0.5)
    return chooser.choose(question, lambda error: max(error.value, error.var) / resolution).market
