import json

import numpy as np
import pytest
from scipy.stats import binom

import qcvar_qiskit as qcvar
from qcvar_qiskit.cli import main


@pytest.fixture(scope="session")
def prices():
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset()


@pytest.fixture(scope="session")
def sp500(prices):
    return qcvar.Scenarios(prices.pct_change().dropna())


@pytest.fixture
def table():
    """Makes a seeded heavy-tailed market."""

    def make(rows, assets=3, seed=0, probabilities=None):
        rng = np.random.default_rng(seed)
        returns = 0.01 * (rng.standard_t(4, (rows, assets)) + rng.normal(size=(rows, 1)))
        return qcvar.Scenarios(returns, probabilities)

    return make


@pytest.fixture
def covers():
    """Says whether a list of successes is consistent with a rate of 95% or more.

    It takes so many that a method with a rate of 75% fails 99 times in 100.
    """

    def check(held):
        least = binom.ppf(0.005, len(held), 0.95)
        assert binom.sf(least - 1, len(held), 0.75) < 0.01, "Too few cases. Pool more."
        return sum(held) >= least

    return check


@pytest.fixture
def returns_file(tmp_path, table):
    """Writes such a market to a file, and returns its path."""

    def write(rows, assets=2, seed=0):
        path = tmp_path / "returns.csv"
        table(rows, assets, seed).to_frame().add_prefix("S").to_csv(path, index=False)
        return str(path)

    return write


@pytest.fixture
def as_json(capsys):
    """Runs a command, and returns its JSON."""

    def run(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def refusal(capsys):
    """Runs a command that must fail with one message and no output, and returns the message."""

    def run(*arguments, code=2):
        assert main(list(map(str, arguments))) == code
        out, err = capsys.readouterr()
        assert not out and err.count("qcvar: error:") == 1
        return err.partition("qcvar: error:")[2]

    return run


@pytest.fixture(autouse=True)
def no_ibm_account(monkeypatch, tmp_path_factory):
    """Keeps a developer's own account, and so IBM, out of reach."""
    monkeypatch.delenv("QISKIT_IBM_TOKEN", raising=False)
    nowhere = str(tmp_path_factory.getbasetemp() / "no-account.json")
    name = "qiskit_ibm_runtime.accounts.management._DEFAULT_ACCOUNT_CONFIG_JSON_FILE"
    monkeypatch.setattr(name, nowhere)


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Puts a job store in a folder in the place of IBM's; its device is ibm_heron."""
    from job_store import JobStore

    jobs = JobStore(tmp_path / "jobs")
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", lambda: jobs)
    return jobs
