import socket

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.storage import encode

QUICK = {"alpha": 0.8, "seed": 1}


@pytest.fixture
def history(table):
    return qcvar.Scenarios(table(70).to_frame().set_axis(pd.bdate_range("2020-01-01", periods=70)))


def all_sweeps(market, **workers):
    descent = QUICK | {"iterations": 2, "backend": qcvar.IdealBackend()}
    return encode(
        [
            qcvar.efficient_frontier(market, 3, **descent, **workers),
            qcvar.backtest(market, window=40, step=10, **descent, **workers),
            qcvar.sweep(market, budgets=[2000], seeds=2, backend="ideal", **QUICK, **workers),
        ]
    )


def test_results_do_not_depend_on_the_workers(history):
    from distributed import LocalCluster

    serial = all_sweeps(history)
    assert all_sweeps(history, jobs=2) == serial
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster:
        assert all_sweeps(history, cluster=cluster.scheduler_address) == serial
        with cluster.get_client() as client:
            assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
            with pytest.warns(qcvar.QcvarWarning, match="thinner"):
                qcvar.sweep(history, alpha=0.999, estimators="exact", seeds=1, cluster=client)
            with pytest.raises(qcvar.InputError, match="too small"):
                qcvar.sweep(history, budgets=[3], seeds=1, cluster=client)


def test_a_backtest_against_plain_numpy(history):
    found = qcvar.backtest(history, window=40, step=12, estimator="exact", **QUICK)
    losses = -history.returns.mean(axis=1)
    forecasts = [np.quantile(losses[s - 40 : s], 0.8, method="inverted_cdf") for s in (40, 52, 64)]
    equal = found.strategies["equal weights"]
    assert equal.breaches == (losses[40:] > np.repeat(forecasts, 12)[:30]).sum() > 0
    assert equal.cvar == pytest.approx(np.sort(losses[40:])[-6:].mean())
    assert found.strategies["estimated"].cvar == pytest.approx(found.to_frame().cvar.iloc[1])
    assert found.path().index.equals(history.index[40:])


def test_a_backtest_does_not_look_ahead(history):
    altered = history.to_frame().copy()
    altered.iloc[55:] *= -3
    before, after = (
        qcvar.backtest(market, window=40, step=15, iterations=3, **QUICK)
        for market in (history, qcvar.Scenarios(altered))
    )
    for name in before.strategies:
        one, other = (result.strategies[name].holdings[1] for result in (before, after))
        assert one.weights.equals(other.weights) and one.var == other.var
        assert one.losses != other.losses


@pytest.mark.parametrize("quantity", ["cvar", "var", "gradient", "optimum"])
def test_a_trial_is_a_run_of_its_own(quantity, history):
    more = {"iterations": 2} if quantity == "optimum" else {}
    options = {"alpha": 0.8, "backend": "ideal", **more}
    found = qcvar.sweep(
        history,
        quantity=quantity,
        estimators=["mc", "iqae"],
        budgets=[4000],
        seeds=2,
        seed=1,
        **options,
    )
    assert len({trial.seed for trial in found.trials}) == 4 and found.backend == "ideal"
    trial = found.trials[-1]
    options |= {"budget": 4000, "seed": trial.seed, "estimator": "iqae"}
    if quantity == "optimum":
        exact = qcvar.minimize_cvar(history, **options).exact
        error = exact.cvar - exact.optimum
    elif quantity == "gradient":
        run = qcvar.estimate_gradient(history, **options)
        error = np.linalg.norm(run.value - run.exact.gradient)
    else:
        run = qcvar.estimate_risk(history, **options)
        error = abs(getattr(run, quantity).value - getattr(run.exact, quantity))
    assert trial.error == pytest.approx(error) and trial.held


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("backtest --window 30", "leaves none"),
        ("backtest --window 20 --step 0", "step must be"),
        ("backtest --window 20 --min-return 1", "In the window that ends at 19"),
        ("backtest --window 20 --model factor", "needs a history"),
        ("frontier --cluster nonsense://x", "tcp://HOST:PORT"),
        ("frontier --jobs 0", "jobs must be"),
        ("frontier --jobs 2 --cluster tcp://127.0.0.1:1", "not both"),
        ("frontier --jobs 2 --backend fake_manila", "one by one"),
        ("sweep --budgets 1e4 --epsilons 1e-3", "not both"),
        ("sweep --iterations 3", "iterations has no use"),
        ("sweep --estimators iqea", "Did you mean 'iqae'"),
    ],
)
def test_bad_flags(flags, message, returns_file, refusal):
    command, *rest = flags.split()
    assert message in refusal(command, returns_file(30), *rest)


def test_the_commands(returns_file, as_json):
    file = returns_file(50)
    found = as_json("backtest", file, "--window", "40", "--iterations", "2", "--alpha", "0.8")
    assert list(found["strategies"]) == ["estimated", "linear program", "equal weights"]
    assert len(found["dates"]) == 10 and found["queries"] > 0
    swept = as_json(
        "sweep", file, "--epsilons", "0.004,0.002", "--seeds", "2", "--estimators", "mc"
    )
    assert [trial["setting"] for trial in swept["trials"]] == [0.004, 0.002] * 2


def test_a_scheduler_that_does_not_answer(history):
    import dask

    with socket.socket() as unanswered, dask.config.set({"distributed.comm.timeouts.connect": 0.3}):
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(qcvar.BackendError, match="No Dask scheduler answers"):
            qcvar.sweep(history, cluster=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")
