import numpy as np
import pandas as pd
import pytest
from quadrature import credit_risk, invented_loans, loss_law, tail_of
from scipy.special import ndtr, ndtri

import qcvar_qiskit as qcvar
from qcvar_qiskit import CreditPortfolio

pytestmark = pytest.mark.filterwarnings("error::qcvar_qiskit.QcvarWarning")


def is_right(found, truth):
    return (
        found.low - 1e-9 <= truth <= found.high + 1e-9
        and abs(found.value - truth) <= 0.005 * truth + 1e-9
    )


@pytest.mark.parametrize(
    ("book", "alpha", "var", "cvar"),
    [
        (([0.15, 0.25], [0.1, 0.05], [1, 2]), 0.95, 2, 2.85737),
        (([0.01] * 10, [0.2] * 10, [1] * 10), 0.999, 3, 3.33901),
        (([0.001] * 6, [0.4] * 6, range(1, 7)), 0.999, 6, 6.64496),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_known_books(book, alpha, var, cvar, seed):
    risk = qcvar.estimate_risk(CreditPortfolio(*book), alpha=alpha, seed=seed)
    assert is_right(risk.var, var) and is_right(risk.cvar, cvar)
    assert risk.exact.cvar == pytest.approx(cvar, rel=2e-5)


@pytest.mark.parametrize(
    ("count", "alpha", "dof"),
    [(20, 0.999, None), (20, 0.99, 4), (80, 0.9997, None), (40, 0.9997, 8)],
)
def test_invented_books_and_their_contributions(count, alpha, dof):
    book = invented_loans(count)
    risk = qcvar.estimate_risk(CreditPortfolio(*book, dof=dof), alpha=alpha, gradient=True, seed=1)
    var, cvar = credit_risk(*book, alpha, dof)
    assert is_right(risk.cvar, cvar) and risk.var.low <= var <= risk.var.high
    gradient = risk.gradient
    assert gradient.contributions["value"].sum() == pytest.approx(cvar, rel=0.005)
    assert (gradient.low <= risk.exact.gradient).all() and (
        risk.exact.gradient <= gradient.high
    ).all()


def test_a_contribution_is_the_change_in_cvar():
    probabilities, rhos, exposures = invented_loans(8)
    found = qcvar.estimate_gradient(
        CreditPortfolio(probabilities, rhos, exposures), alpha=0.99, epsilon=1e-3, seed=1
    )
    for j in (0, 5):
        nudge = np.eye(8, dtype=int)[j]
        up, down = (
            credit_risk(probabilities, rhos, 50 * exposures + s * nudge, 0.99)[1] for s in (1, -1)
        )
        # At a tie the gradient lies between the slopes to either side.
        middle = credit_risk(probabilities, rhos, 50 * exposures, 0.99)[1]
        assert middle - down - 1e-3 <= found.value.iloc[j] / exposures[j] <= up - middle + 1e-3


@pytest.mark.parametrize("count", [5, 30])
def test_losses_that_are_not_whole(count):
    probabilities, rhos, exposures = invented_loans(count)
    lgd = np.random.default_rng(1).integers(20, 90, count)
    cvar = credit_risk(probabilities, rhos, exposures * lgd, 0.995)[1] / 100
    book = CreditPortfolio(probabilities, rhos, exposures + 1e-7 * rhos, lgd=lgd / 100)
    risk = qcvar.estimate_risk(book, alpha=0.995, seed=1)
    assert is_right(risk.cvar, cvar) and risk.exact.cvar == pytest.approx(cvar, rel=1e-4)


def test_sectors():
    probabilities, rhos, exposures = invented_loans(18)
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    weights, law = weights / weights.sum(), 0
    for economy, weight in zip(z, weights, strict=True):
        factor, given = 0.3**0.5 * economy + 0.7**0.5 * z, [1.0]
        table = ndtr(
            (ndtri(probabilities) - np.outer(factor, (2 * rhos) ** 0.5)) / (1 - 2 * rhos) ** 0.5
        )
        for k in range(3):
            given = np.convolve(given, weights @ loss_law(table[:, k::3], exposures[k::3]))
        law = law + weight * given
    book = CreditPortfolio(
        probabilities, 2 * rhos, exposures, sectors=[*"abc"] * 6, sector_correlation=0.3
    )
    risk = qcvar.estimate_risk(book, alpha=0.999, gradient=True, seed=1)
    assert is_right(risk.cvar, tail_of(law, 0.999)[1])
    assert np.linalg.norm(risk.gradient.value - risk.exact.gradient) <= risk.gradient.error


@pytest.mark.parametrize("estimator", ["iqae", "mc", "exact"])
@pytest.mark.parametrize(
    ("book", "cvar"),
    [
        (([0.01], [0.3], [4]), 0.8),
        (([0, 1, 0.02], [0.2, 0.2, 0], [5, 2, 1]), 2.4),
        (([0.0] * 25, [0.1] * 25, [1] * 25), 0),
    ],
)
def test_edge_cases(book, cvar, estimator):
    found = qcvar.estimate_risk(
        CreditPortfolio(*book), estimator=estimator, gradient=True, seed=1
    ).cvar
    assert found.low - 1e-4 <= cvar <= found.high + 1e-4 and found.high - found.low < 0.02


def test_monte_carlo_on_a_book_too_large_to_list():
    book = invented_loans(40)
    found = qcvar.estimate_risk(
        CreditPortfolio(*book), alpha=0.99, estimator="mc", budget=2e5, seed=1
    )
    assert found.cvar.low <= credit_risk(*book, 0.99)[1] <= found.cvar.high < 1.15 * found.cvar.low


def test_intervals_hold_over_200_seeds(covers):
    book = invented_loans(4)
    oracle = qcvar.CVaROracle(CreditPortfolio(*book), 0.995, seed=1, reference=False)
    var, cvar = credit_risk(*book, 0.995)
    runs = [oracle.risk(epsilon=0.05) for _ in range(200)]
    assert covers(
        [r.cvar.low <= cvar <= r.cvar.high and r.var.low <= var <= r.var.high for r in runs]
    )


def test_a_books_weights_are_optimised():
    probabilities, rhos, _ = invented_loans(6)
    book = CreditPortfolio(probabilities, rhos, [1] * 6, incomes=3 * probabilities)
    best = qcvar.minimize_cvar(book, alpha=0.99, seed=1)
    assert best.converged and best.lower_bound <= best.exact.optimum * (1 + 1e-4)
    assert best.exact.cvar <= 1.005 * best.exact.optimum


@pytest.mark.parametrize("options", [{"approximation": "linear"}, {"n_z": 2, "z_max": 2}])
def test_a_fixed_grid_warns_with_the_figure(options):
    book = CreditPortfolio([0.001] * 6, [0.4] * 6, range(1, 7), **options)
    with pytest.warns(qcvar.QcvarWarning, match=r"6\.64\d* in the continuous model"):
        risk = qcvar.estimate_risk(book, alpha=0.999, seed=1, reference=False)
    assert risk.errors.discretisation == pytest.approx(risk.cvar.value - 6.645, abs=0.02)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"p_zeros": [0.1, 1.5]}, r"pd must lie in \[0, 1\], and 1 has 1.5. For 1.5%"),
        ({"rhos": [1, 0.1]}, r"rho must lie in \[0, 1\)"),
        ({"losses": [1, 2, 3]}, "one exposure for each"),
        ({"names": ["A", "A"]}, "'A' appears twice"),
        ({"dof": 4, "approximation": "linear"}, "takes no"),
        ({"p_zeros": [0.1] * 20_000}, "limit is 12,000"),
    ],
)
def test_bad_books(change, words):
    with pytest.raises(qcvar.InputError, match=words):
        CreditPortfolio(**{"p_zeros": [0.1, 0.2], "rhos": [0.1, 0.1], "losses": [1, 2]} | change)


TAPES = [
    "name,exposure,pd,rho,lgd\nA,1200,0.015,0.2,0.5\nB,30,0.002,0.125,1\n",
    "Loans at year end\n\nObligor;EAD (EUR);PD;Asset correlation;LGD\n"
    "A;1.200;1,5%;0,2;50%\nB;30;0,2%;0,125;100%\nTotal;1.230;;;\n",
    "Rho\tPD (%)\tBorrower\tNotional\tRecovery rate\n"
    '0.2\t1.5\tA\t"$1,200"\t0.5\n0.125\t0.2\tB\t$30\t0\n',
    "\ufeff,exposure,pd_bps,rho_pct,LGD %\r\nA,1200,150,20,50\r\nB,30,20,12.5,100\r\n",
]


@pytest.mark.parametrize("text", TAPES)
def test_a_loan_tape_in_any_spelling(text, tmp_path):
    (path := tmp_path / "tape.csv").write_text(text, encoding="utf-8")
    expected = {
        "pd": [0.015, 0.002],
        "rho": [0.2, 0.125],
        "exposure": [1200.0, 30],
        "lgd": [0.5, 1],
    }
    found = qcvar.load_credit(path).to_frame().drop(columns="income")
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected, ["A", "B"]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,exposure,pd\nA,1,0.1", "no column for rho"),
        ("loan,exposure,pd,rho\nA,1,0.1,0.1\nA,1,0.1,0.1", "'A' appears twice"),
        ("name,exposure,pd,rho\nA,1,2.5,0.1", "A has 2.5"),
        ("name,exposure,pd,rho\nA,1,,0.1\nB,1,0.1,0.1", "Row 2 has no pd"),
        ("name,exposure,pd,rho\nA,many,0.1,0.1", "'many' is not a number"),
        ("name,exposure,ead,pd,rho\nA,1,1,0.1,0.1", "may be the exposure"),
        ("name,exposure,pd,rho\n", "no loans"),
        ("A,1,0.1,0.1", "no header"),
    ],
)
def test_a_bad_tape_is_named(text, words, tmp_path, refusal):
    (path := tmp_path / "tape.csv").write_text(text)
    assert words in refusal("risk", path, "--model", "credit")


def test_a_tape_from_the_command_line(tmp_path, as_json):
    book = invented_loans(12)
    frame = pd.DataFrame(dict(zip(["pd", "rho", "exposure"], book, strict=True)))
    frame.rename_axis("name").to_csv(path := tmp_path / "tape.csv")
    found = as_json("risk", path, "--model", "credit", "--dof", 5, "--alpha", 0.999, "--seed", 1)
    assert is_right(qcvar.Estimate(**found["cvar"]), credit_risk(*book, 0.999, 5)[1])
    assert len(found["contributions"]) == 12
