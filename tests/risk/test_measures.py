"""Entropic VaR, and the questions from which any measure is made."""

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from scipy import optimize, stats
from scipy.special import logsumexp

import qcvar_qiskit as qcvar
from qcvar_qiskit.circuits.any_problem import elementary_circuits
from qcvar_qiskit.circuits.construction import Profile
from qcvar_qiskit.circuits.inputs import inputs_of
from qcvar_qiskit.registry import CONSTRUCTIONS

pytestmark = pytest.mark.filterwarnings("ignore:The weights sum")


def chernoff(log_mgf, alpha, most):
    """Returns the least of Chernoff's bounds, and its slope."""
    found = optimize.minimize_scalar(
        lambda x: (log_mgf(np.exp(x)) - np.log(1 - alpha)) / np.exp(x),
        bounds=(np.log(most) - 20, np.log(most)),
        options={"xatol": 1e-10},
    )
    return found.fun, np.exp(found.x)


def evar(returns, probabilities, weights, alpha):
    """Returns EVaR and its gradient, by the definition."""
    losses = -returns @ weights
    most = 1e4 / np.ptp(losses)
    value, slope = chernoff(lambda s: logsumexp(s * losses, b=probabilities), alpha, most)
    law = probabilities * np.exp(slope * (losses - losses.max()))
    return value, -law @ returns / law.sum()


def holds(risk, value, gradient=None):
    if not risk.cvar.low - 1e-9 <= value <= risk.cvar.high + 1e-9:
        return False
    found = risk.gradient
    return gradient is None or (
        ((found.low - 1e-7 <= gradient) & (gradient <= found.high + 1e-7)).all()
        and np.linalg.norm(found.value - gradient) <= found.error + 1e-7
    )


@pytest.mark.parametrize("construction", ["compact", "ripple", "shallow"])
@pytest.mark.parametrize("dropped", [0, 1])
def test_a_profile_against_a_statevector(construction, dropped):
    market = qcvar.Book(
        {}, [qcvar.Position("x", np.arange(4.0), own={0: 0.4, 1: 0.3, 2: 0.2, 3: 0.1})]
    )
    inputs, law = inputs_of(market), np.array([0.4, 0.3, 0.2, 0.1])
    circuits, values = (
        CONSTRUCTIONS[construction](inputs, np.ones(1), 0.01),
        np.array([0.1, 0.9, 0, 1]),
    )
    profile = Profile(values[: 4 >> dropped], dropped)
    flags = values[np.arange(4) >> dropped]
    for problem, expected in (
        (circuits.probability(profile), law @ flags),
        (circuits.payload(profile, inputs.plain_payload(0)), law @ (flags * np.arange(4) / 3)),
    ):
        prepare, grover = elementary_circuits(problem)
        state, angle = Statevector(prepare), np.arcsin(expected**0.5)
        assert qcvar.IdealBackend().probability(problem) == pytest.approx(expected)
        for depth in (1, 3):
            found = state.probabilities(problem.objective_qubits)[1]
            assert found == pytest.approx(np.sin(depth * angle) ** 2)
            state = state.evolve(grover)


def test_the_exact_answer_is_skfolios(sp500):
    from skfolio.measures import evar as theirs

    found = qcvar.estimate_risk(sp500, measure="evar", estimator="exact", gradient=True)
    assert found.cvar.value == pytest.approx(theirs(sp500.returns.mean(axis=1)), rel=1e-7)
    assert found.gradient.contributions["value"].sum() == pytest.approx(found.cvar.value)
    assert list(found.to_frame().index) == ["VaR", "EVaR"] and "CVaR" not in repr(found)


def test_intervals_hold_over_200_seeds(table, covers):
    held = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        rows, alpha = rng.choice([12, 60]), rng.choice([0.6, 0.9])
        market = table(rows, 2, seed, rng.dirichlet(np.full(rows, 3)) if seed % 2 else None)
        accuracy = {"budget": 200_000} if seed % 5 == 0 else {"epsilon": 4e-3}
        weights, gradient = np.array([1.0, rng.choice([-0.5, 1])]), seed % 3 == 0
        options = {"alpha": alpha, "gradient": gradient, "reference": False, **accuracy}
        risk = qcvar.estimate_risk(market, weights, measure="evar", seed=seed, **options)
        value, slope = evar(market.returns, market.probabilities, weights, alpha)
        held.append(holds(risk, value, slope if gradient else None))
        assert risk.queries <= accuracy.get("budget", np.inf)
        assert risk.cvar.high - risk.cvar.low <= 2 * accuracy.get("epsilon", np.inf)
    assert covers(held)


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
@pytest.mark.parametrize("copies", [1, 20])
def test_a_worst_loss_that_fills_the_tail(copies, table):
    returns = np.tile(table(10).returns, (copies, 1))
    worst = -returns[returns.mean(axis=1).argmin()]
    risk = qcvar.estimate_risk(returns, measure="evar", gradient=True, seed=1)
    assert holds(risk, worst.mean(), worst)
    np.testing.assert_allclose(risk.gradient.value, worst, atol=1e-3)


def test_a_constant_loss():
    risk = qcvar.estimate_risk(np.full((30, 2), 0.01), measure="evar", gradient=True, seed=1)
    assert holds(risk, -0.01, np.full(2, -0.01)) and risk.cvar.value == pytest.approx(-0.01)


def test_on_aer(table):
    market = table(8, 2)
    risk = qcvar.estimate_risk(market, alpha=0.5, measure="evar", backend="aer", seed=1)
    assert holds(risk, evar(market.returns, market.probabilities, np.full(2, 0.5), 0.5)[0])
    assert risk.construction == "compact" and risk.cvar.high - risk.cvar.low <= 2 * risk.epsilon


def test_normal_factors():
    model, weights = qcvar.gaussian_model(3), np.array([0.5, 0.3, 0.2])
    pull = model.covariance @ weights / np.sqrt(weights @ model.covariance @ weights)
    gradient = np.sqrt(-2 * np.log(0.05)) * pull - model.mean
    risk = qcvar.estimate_risk(model, weights, measure="evar", epsilon=2e-3, gradient=True, seed=1)
    assert holds(risk, weights @ gradient, gradient) and risk.gradient.error <= 2e-3
    np.testing.assert_allclose(risk.exact.gradient, gradient)


@pytest.mark.parametrize("estimator", [None, "exact"])
def test_loans(estimator):
    pds, sizes = np.geomspace(0.001, 0.02, 60), np.arange(60.0) % 7 + 1
    factor, masses = np.polynomial.hermite_e.hermegauss(150)
    given = stats.norm.cdf((stats.norm.ppf(pds) + 0.25**0.5 * factor[:, None]) / 0.75**0.5)

    def log_mgf(slope):
        return logsumexp(
            np.log1p(given * np.expm1(slope * sizes)).sum(axis=1), b=masses / masses.sum()
        )

    book = qcvar.CreditPortfolio(pds, [0.25] * 60, sizes)
    risk = qcvar.estimate_risk(
        book, alpha=0.99, measure="evar", epsilon=0.1, estimator=estimator, seed=1
    )
    assert holds(risk, chernoff(log_mgf, 0.99, 5)[0]) and risk.cvar.high - risk.cvar.low <= 0.2


@pytest.mark.parametrize("estimator", [None, "exact"])
@pytest.mark.parametrize(
    "model",
    [
        qcvar.FactorModel([0, 0], [[0.01, 0], [0.01, 0.01]], dof=4),
        qcvar.FactorModel([0], [[0.01]], dof=1000),
        qcvar.Book({"z": "normal"}, [qcvar.Position("short", lambda z: np.exp(0.01 * z))]),
        qcvar.Book({}, [qcvar.Position("claim", lambda own: own, own=stats.pareto(5))]),
    ],
)
def test_an_infinite_evar_is_refused(model, estimator):
    with pytest.raises(qcvar.InputError, match="EVaR is infinite"):
        qcvar.estimate_risk(model, measure="evar", estimator=estimator)


def test_an_evar_that_rests_on_outcomes_beyond_any_grid_is_refused():
    # All loans default from a factor of about 35 deviations, which outweighs its rarity.
    book = qcvar.CreditPortfolio([1e-6] * 100, [0.02] * 100, [1] * 100)
    with pytest.raises(qcvar.InputError, match="no grid reaches"):
        qcvar.estimate_risk(book, measure="evar")


def test_a_heavy_tail_that_is_capped_is_finite():
    book = qcvar.Book({"t": stats.t(3)}, [qcvar.Position("x", lambda t: np.minimum(t, 4))])
    law = stats.t(3)

    def log_mgf(s):
        return np.log(law.expect(lambda t: np.exp(s * t), ub=4) + law.sf(4) * np.exp(4 * s))

    risk = qcvar.estimate_risk(book, measure="evar", epsilon=0.05, reference=False, seed=1)
    assert holds(risk, chernoff(log_mgf, 0.95, 20)[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimator": "mc"}, "CVaR only"),
        ({"estimator": "amplified"}, "CVaR only"),
        ({"construction": "fault-tolerant"}, "CVaR only"),
        ({"tail": "conditional"}, "Drop tail"),
        ({"measure": "evr"}, "evar"),
        ({"budget": 300}, "too small"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, words, table):
    with pytest.raises(qcvar.InputError, match=words):
        qcvar.estimate_risk(table(100), **{"measure": "evar"} | options)


@pytest.mark.parametrize("assets", [10, 20])
def test_the_least_evar_is_skfolios(assets, sp500):
    from skfolio import RiskMeasure
    from skfolio.measures import evar as theirs
    from skfolio.optimization import MeanRisk

    frame = sp500.to_frame().iloc[-500:, :assets]
    # An older Clarabel stalls on its default steps.
    model = MeanRisk(risk_measure=RiskMeasure.EVAR, solver_params={"max_step_fraction": 0.8})
    least = theirs(frame.to_numpy() @ model.fit(frame).weights_)
    best = qcvar.minimize_cvar(frame, measure="evar", seed=1)
    assert best.converged and best.lower_bound <= least and best.quantity == "EVaR"
    assert theirs(frame.to_numpy() @ best.weights.to_numpy()) <= 1.01 * least
    assert best.exact.optimum == pytest.approx(least, rel=2e-4)


def test_cuts_of_one_measure_are_not_taken_for_anothers(table):
    market = table(100)
    first = qcvar.minimize_cvar(market, measure="evar", seed=1)
    second = qcvar.minimize_cvar(market, initial=first, seed=1)
    assert second.lower_bound <= second.exact.optimum < first.lower_bound


@pytest.mark.parametrize(
    "command", ["risk", "optimize", "frontier --points 2", "backtest --window 50 --step 10"]
)
def test_from_the_command_line(command, as_json, returns_file, tmp_path):
    name, *flags = command.split()
    page = tmp_path / "page.html"
    found = as_json(
        name, returns_file(60), *flags, "--measure", "evar", "--seed", 1, "--report", page
    )
    assert found["measure"] == "EVaR"
    assert "EVaR" in page.read_text() and "<td>CVaR" not in page.read_text()


class Mean(qcvar.Measure):
    def of_losses(self, losses, probabilities, alpha):
        return probabilities @ losses, np.full(len(losses), 2.0)


def test_a_faulty_measure_is_named(table):
    with pytest.raises(qcvar.InputError, match="with mean 1"):
        qcvar.estimate_risk(table(30), measure=Mean(), estimator="exact")
    with pytest.raises(qcvar.InputError, match="no method weigh"):
        qcvar.estimate_risk(table(30), measure=Mean())


def test_the_questions_are_answered_within_their_intervals(table):
    market, answers = table(200), []

    class Asking(Mean):
        def weigh(self, ask):
            answers.extend(
                [ask.quantile(0.3, 1e-4), ask.mean(np.square, relative=0.01), ask.rounding]
            )
            with pytest.raises(qcvar.InputError, match="from zero up"):
                ask.mean(lambda loss: loss, absolute=1)
            return qcvar.Weighting(answers[1], np.abs, answers[1])

    qcvar.estimate_risk(market, measure=Asking(), epsilon=1e-4, reference=False, seed=1)
    (quantile, square, rounding), losses = answers, -market.returns.mean(axis=1)
    assert quantile.low <= np.sort(losses)[59] <= quantile.high
    slack = 2 * rounding * np.abs(losses).mean()
    assert square.low - slack <= np.mean(losses**2) <= square.high + slack < 1.03 * square.low
