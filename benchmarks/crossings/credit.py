"""A small book of loans or bonds, written as a row's choices say, with all its joint states."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks.crossings.tables import Row, arranged, write_file
from benchmarks.crossings.truth import Array, Truth

_LOANS = pd.DataFrame(
    {
        "A": [0.08, 0.10, 30.0, "BBB", "north"],
        "B": [0.03, 0.20, 100.0, "BB", "south"],
        "C": [0.06, 0.15, 60.0, "BB", "north"],
        "D": [0.12, 0.05, 20.0, "B", "south"],
        "E": [0.04, 0.10, 45.0, "BBB", "south"],
    },
    ["pd", "rho", "exposure", "rating", "sector"],
)
_PD_BY_RATING = {"BBB": 0.03, "BB": 0.07, "B": 0.13}

#: The best state comes first, and by the alphabet the ratings run the other way.
_TRANSITIONS = pd.DataFrame(
    [[0.85, 0.09, 0.04, 0.02], [0.08, 0.78, 0.10, 0.04], [0.02, 0.10, 0.75, 0.13]],
    ["BBB", "BB", "B"],
    ["BBB", "BB", "B", "D"],
)
_VALUES = np.array([1.0, 0.93, 0.78, 0.4])

#: The relative error of the truth, or of a fixed grid, that comes with each parameter.
_SLACKS = {"market": 0.004, "lgd_std": 0.02, "qubits": 0.08}
_DOF, _LGD, _LGD_STD = 5.0, 0.6, 0.2


def sobol_points(dimensions: int, bits: int) -> Array:
    return stats.qmc.Sobol(dimensions, rng=0).random_base2(bits)


def credit_book(row: Row, folder: Path) -> tuple[Truth, Path, dict[str, Any]]:
    """Return what a row's tape means, its file, and the arguments that read it."""
    loans = arranged(_LOANS, row).T.infer_objects().rename_axis("name")
    loans["borrower"] = loans.index.str[0]
    options: dict[str, Any] = {}
    if "other data" in row:
        loans["desk"] = "other"
        loans.loc["B", "exposure"] *= 1 + (row["market"] == "obligors")
    if "ratings" in row:
        loans["pd"] = loans["rating"].map(_PD_BY_RATING)
        options["ratings"] = folder / "ratings.csv"
        pd.Series(_PD_BY_RATING, name="pd").rename_axis("rating").to_csv(options["ratings"])
    is_bonds = row["market"] == "bonds"
    if is_bonds:
        loans["pd"] = loans["rating"].map(_TRANSITIONS["D"])
    if row.get("rho") == "basel":
        options["rho"] = "basel"
        loans["rho"] = 0.24 - 0.12 * np.expm1(-50 * loans["pd"]) / np.expm1(-50)
    elif "rho" in row:
        options["rho"] = loans["rho"] = 0.3
    between = _between_sectors(row, folder, options)
    dof = _DOF if "dof" in row else None
    fixed = {"dof": dof, "n_z": 3, "z_max": 3.5, "approximation": "linear"}
    options |= {name: fixed[name] for name in {"dof", "z_max", "approximation"} & row.keys()}
    if "qubits" in row:
        options["n_z"] = fixed["n_z"]

    if is_bonds:
        returns, probabilities, tape = _bonds(loans, row, folder, options, between, dof)
    else:
        returns, probabilities, tape = _loans(loans, row, options, between, dof)
    if between == 1:
        tape = tape.drop(columns="sector")
    if "rho" in row:
        tape = tape.drop(columns="rho")
    if "columns" in row:
        options["columns"] = {"borrower": "Family"}
        tape = tape.rename(columns={"borrower": "Family"})
    if "ignore" in row:
        options["ignore"] = ["collateral"]
        tape["collateral"] = 7.0
    slack = max(error for name, error in _SLACKS.items() if name in row)
    truth = Truth(pd.DataFrame(returns, columns=list(loans.index)), probabilities, slack, True)
    return truth, write_file([tape.reset_index()], row, folder, options), options


def _between_sectors(row: Row, folder: Path, options: dict[str, Any]) -> float:
    """Return the correlation of the two sectors' factors, and add what says so to ``options``."""
    if "sector_correlation" in row:
        options["sector_correlation"] = 0.1
    if "factor_correlation" in row:
        options["factor_correlation"] = folder / "correlation.csv"
        names = ["north", "south"]
        pd.DataFrame([[1, 0.1], [0.1, 1]], names, names).to_csv(options["factor_correlation"])
    return 0.1 if {"sector_correlation", "factor_correlation"} & row.keys() else 1.0


def _loans(
    loans: pd.DataFrame, row: Row, options: dict[str, Any], between: float, dof: float | None
) -> tuple[Array, Array, pd.DataFrame]:
    """Return the loans' profits and the probability of each scenario, and their tape."""
    worse, is_linear = loans[["pd"]].to_numpy(), "approximation" in row
    defaults, probabilities = _joint_states(loans, worse, between, dof, is_linear)
    lost = np.ones((1, len(loans)))
    if "lgd" in row:
        options["lgd"] = _LGD
        lost *= _LGD
    if "lgd_std" in row:
        options["lgd_std"] = _LGD_STD
        total = _LGD * (1 - _LGD) / _LGD_STD**2 - 1
        # The loans of one borrower take the same rank.
        ranks = sobol_points(len(loans), 8)[:, pd.factorize(loans["borrower"])[0]]
        lost = stats.beta.ppf(ranks, _LGD * total, (1 - _LGD) * total)
    tape = loans.drop(columns="pd") if "ratings" in row else loans.copy()
    tape["income"] = 0.0 if row["market"] == "obligors" else 1.6 * loans["pd"] * loans["exposure"]
    losses = (defaults[:, None] * lost).reshape(-1, len(loans)) * loans["exposure"].to_numpy()
    return tape["income"].to_numpy() - losses, np.repeat(probabilities, len(lost)) / len(lost), tape


def _bonds(
    bonds: pd.DataFrame,
    row: Row,
    folder: Path,
    options: dict[str, Any],
    between: float,
    dof: float | None,
) -> tuple[Array, Array, pd.DataFrame]:
    """Return likewise for bonds, which gain and lose as their ratings move."""
    worse = 1 - _TRANSITIONS.loc[bonds["rating"]].to_numpy().cumsum(axis=1)[:, :-1]
    states, probabilities = _joint_states(bonds, worse, between, dof)
    now = _VALUES[_TRANSITIONS.columns.get_indexer(bonds["rating"])]
    returns = (_VALUES[states] - now) * bonds["exposure"].to_numpy()
    matrix = _TRANSITIONS.sort_index().sort_index(axis=1) if "reorder" in row else _TRANSITIONS
    options["transitions"] = folder / "transitions.csv"
    matrix.to_csv(options["transitions"])
    tape = bonds.drop(columns=["pd", "exposure"])
    for state in matrix.columns:
        tape[f"value_{state}"] = bonds["exposure"] * _VALUES[_TRANSITIONS.columns.get_loc(state)]
    return returns, probabilities, tape


def _joint_states(
    loans: pd.DataFrame, worse: Array, between: float, dof: float | None, is_linear: bool = False
) -> tuple[Array, Array]:
    """Return each loan's state in every joint state of the borrowers, and its probability.

    Args:
        worse: Each loan's probability of a worse state than the first, the second, and so on.
        is_linear: Whether the angle ``arcsin(sqrt(p))`` is taken as linear in the factor.
    """
    points = sobol_points(3, 12)
    north, other = ndtri(points[:, :2]).T
    factors = {"north": north, "south": between * north + np.sqrt(1 - between**2) * other}
    barriers = ndtri(worse)[:, None]
    if dof is not None:
        scale = np.sqrt(stats.chi2.ppf(points[:, 2:], dof) / dof)
        barriers = stats.t.ppf(worse, dof)[:, None] * scale
    owners, borrowers = pd.factorize(loans["borrower"])
    joint = np.ones((len(points), 1))
    for number in range(len(borrowers)):
        first = int(np.argmax(owners == number))
        rho, sector = loans.iloc[first][["rho", "sector"]]
        below = ndtr((barriers[first] - np.sqrt(rho) * factors[sector][:, None]) / np.sqrt(1 - rho))
        if is_linear:
            below = _linear_in_angle(barriers[first], rho, factors[sector][:, None])
        given = -np.diff(below, prepend=1, append=0)
        joint = (joint[:, :, None] * given[:, None]).reshape(len(points), -1)
    states = np.array(list(product(range(worse.shape[1] + 1), repeat=len(borrowers))))
    return states[:, owners], joint.mean(axis=0)


def _linear_in_angle(barrier: Array, rho: float, factor: Array) -> Array:
    """Return the probability of default along the tangent of its angle at a factor of zero."""
    score = barrier / np.sqrt(1 - rho)
    usual = ndtr(score)
    slope = -np.sqrt(rho / (1 - rho)) * stats.norm.pdf(score) / (2 * np.sqrt(usual * (1 - usual)))
    return np.sin(np.arcsin(np.sqrt(usual)) + slope * factor) ** 2
