"""A risk desk's questions: what if, several levels, and were the forecasts right."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qcvar_qiskit as qcvar
from qcvar_qiskit.sweeps.forecasts import _random_breaches

NOW, HEDGED = np.array([0.5, 0.3, 0.2]), np.array([0.48, 0.3, 0.22])


def worst_mean(market, weights, count):
    return np.sort(-market.returns @ weights)[-count:].mean()


def test_differences_hold_over_200_seeds(table, covers):
    market, held = table(200), []
    truth = worst_mean(market, HEDGED, 10) - worst_mean(market, NOW, 10)
    for seed in range(200):
        found = qcvar.compare_risk(
            market, {"now": NOW, "hedged": HEDGED}, epsilon=5e-4, seed=seed, reference=False
        )
        change = found.differences["hedged"]
        held.append(change.low <= truth <= change.high)
        assert change.high - change.low <= 1.002e-3
    assert covers(held)


def test_a_small_difference_is_refined_and_every_query_is_counted(table, tmp_path):
    market = table(200)
    found = qcvar.compare_risk(market, {"now": NOW, "hedged": HEDGED}, seed=1, run_dir=tmp_path)
    truth = worst_mean(market, HEDGED, 10) - worst_mean(market, NOW, 10)
    assert found.differences["hedged"].value == pytest.approx(truth, rel=0.1)
    assert found.queries > sum(risk.queries for risk in found.risks.values())
    again = qcvar.load_result(tmp_path / "result.json")
    pd.testing.assert_frame_equal(again.to_frame(), found.to_frame())
    assert "hedged less now" in str(found) and found.plot().get_title() == "Risk by portfolio"
    both = {"now": NOW, "hedged": HEDGED}
    assert qcvar.compare_risk(market, both, budget=9000).queries <= 9000


@pytest.mark.parametrize(
    ("portfolios", "options", "words"),
    [
        ({"now": NOW}, {}, "two or more"),
        ({"now": NOW, "big": 1e6 * NOW}, {}, "one unit"),
        ({"now": NOW, "hedged": HEDGED}, {"epsilom": 1}, "Did you mean 'epsilon'"),
    ],
)
def test_bad_comparisons(portfolios, options, words, table):
    with pytest.raises(qcvar.InputError, match=words):
        qcvar.compare_risk(table(50), portfolios, **options)


def test_levels_hold_together(table, covers):
    market, held, counts = table(400), [], {0.9: 40, 0.975: 10, 0.99: 4}
    for seed in range(70):
        found = qcvar.estimate_levels(
            market, NOW, alphas=[*counts], epsilon=1e-3, seed=seed, reference=False
        )
        pairs = ((found[alpha].cvar, worst_mean(market, NOW, n)) for alpha, n in counts.items())
        held.append(all(cvar.low <= truth <= cvar.high for cvar, truth in pairs))
    assert covers(held) and found[0.99].confidence == pytest.approx(1 - 0.05 / 3)
    with pytest.raises(qcvar.InputError, match="estimate_levels"):
        qcvar.estimate_risk(market, alpha=[0.9, 0.99])


def test_the_commands(returns_file, as_json, tmp_path, capsys):
    file, common = returns_file(200, 3), ["--seed", 1, "--report", tmp_path / "page.html"]
    (hedged := tmp_path / "hedged.csv").write_text("S0,0.5\nS1,0.5\n")
    flags = ["compare", file, "--portfolio", "now:S0=1", "--portfolio", hedged, *common]
    found = as_json(*flags)
    exact = [found["risks"][name]["exact"]["cvar"] for name in ("hedged", "now")]
    assert found["differences"]["hedged"]["value"] == pytest.approx(exact[0] - exact[1], rel=0.05)
    flags = ["risk", file, "--alpha", "0.9,0.975", "--output", tmp_path / "parts.csv", *common]
    levels, parts = as_json(*flags)["levels"], pd.read_csv(tmp_path / "parts.csv")
    sums = parts.groupby("alpha")["contribution"].sum()
    assert [*sums] == pytest.approx([level["cvar"]["value"] for level in levels], rel=0.03)
    flags = ["backtest", file, "--weights", hedged, "--window", 100, "--step", 50, *common]
    assert qcvar.cli.main([*map(str, flags)]) == 0
    assert "Kupiec" in capsys.readouterr().out


def test_a_fixed_portfolios_forecasts_come_from_the_rows_before(table):
    market = table(300)
    found = qcvar.backtest(market, weights=NOW, window=100, step=100, seed=1)
    losses = -market.returns @ NOW
    for held, start in zip(found.strategies["exact"].holdings, (0, 100), strict=True):
        assert held.cvar == pytest.approx(np.sort(losses[start : start + 100])[-5:].mean())
        np.testing.assert_allclose(held.losses, losses[start + 100 : start + 200])
    assert found.tests.breaches == (found.path()["loss"] > found.path()["var"]).sum()
    with pytest.raises(qcvar.InputError, match="constraints"):
        qcvar.backtest(market, weights=NOW, window=100, constraints=qcvar.Constraints())


TESTS = ["kupiec", "independence", "conditional_coverage", "acerbi_szekely"]


def rejections(scale, runs, dof=5, rows=1000, alpha=0.975):
    """The share of histories in which each test rejects forecasts that are scaled so."""
    rng, var = np.random.default_rng(1), stats.t.ppf(alpha, dof)
    cvar = stats.t.pdf(var, dof) / (1 - alpha) * (dof + var**2) / (dof - 1)
    found = []
    for _ in range(runs):
        sizes = rng.lognormal(0, 0.3, rows)
        losses = sizes * rng.standard_t(dof, rows)
        found.append(
            qcvar.backtest_forecasts(losses, scale * sizes * var, scale * sizes * cvar, alpha)
        )
    frame = pd.DataFrame(map(vars, found))
    return (frame[TESTS] <= 0.05).assign(light=frame["traffic_light"] != "green").mean()


def test_each_test_has_its_size_and_rejects_low_forecasts():
    # 300 runs of a test of size 5% stay within these limits 999 times in 1,000.
    assert rejections(1, 300).between(0.01, 0.1).all()
    assert rejections(0.7, 30).drop("independence").min() > 0.9


def test_breaches_that_cluster_are_seen():
    losses = np.zeros(1000)
    losses[[100, 101, 102, 400, 401, 402, 700, 701, 702, 703]] = 2
    found = qcvar.backtest_forecasts(losses, 1, 2, 0.99)
    assert found.kupiec == pytest.approx(1) and found.independence < 1e-3


def test_basels_zones_for_250_days():
    zones = [
        qcvar.backtest_forecasts(2.0 * (np.arange(250) < count), 1, 2, 0.99).traffic_light
        for count in (4, 5, 9, 10)
    ]
    assert zones == ["green", "yellow", "yellow", "red"]


@pytest.mark.parametrize("count", [0, 1, 3, 6, 7])
def test_the_law_of_breaches_that_are_placed_at_random(count):
    listed = [
        (int((np.diff(rows) == 1).sum()), int(0 in rows), int(6 in rows))
        for rows in combinations(range(7), count)
    ]
    drawn = _random_breaches(7, np.full(20_000, count), np.random.default_rng(0))[1:]
    laws = (
        pd.DataFrame(rows).value_counts(normalize=True) for rows in (listed, np.transpose(drawn))
    )
    assert next(laws).sub(next(laws), fill_value=0).abs().max() < 0.015
