"""An amplitude from counts that were measured elsewhere."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qcvar_qiskit.backends.protocol import Noise, Round
from qcvar_qiskit.checks import check_fraction, check_number
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.estimators.counts import LEAST_START, CountsFit
from qcvar_qiskit.estimators.likelihood import Likelihood
from qcvar_qiskit.notes import collected_notes, note, notes_so_far
from qcvar_qiskit.results.estimates import AmplitudeResult

#: Beyond these the likelihood has more peaks than can be searched.
_MOST_POWER, _MOST_NOISY_POWER = 10**9, 2000

#: An interval counts as wide from this many times the width that power 0 would give alone.
_WIDE = 2.0


def estimate_from_counts(
    counts: Iterable[Sequence[int]],
    *,
    noisy: bool = False,
    floor: float | None = None,
    calibration: Iterable[Sequence[int]] | None = None,
    confidence: float = 0.95,
) -> AmplitudeResult:
    r"""Estimate an amplitude :math:`a = \sin^2 \theta` from the counts of :math:`Q^k A`.

    Without noise, a shot at power :math:`k` hits with the probability :math:`\sin^2 (2k + 1)
    \theta`. With it, only a share :math:`s r^k` of the shots do, and the others hit at the floor.

    Args:
        counts: A ``(power, shots, hits)`` for each experiment.
        noisy: Whether to fit :math:`s` and :math:`r` too. That takes at least three powers.
        floor: The probability of a hit once no signal is left: 1/2 by default, and 1/8 for three
            qubits that must all be 1.
        calibration: ``[(shots, hits), (shots, hits)]`` of the readout alone, first of a state
            that is no hit and then of one that is. It implies ``noisy``.
        confidence: The probability that the interval holds.

    Example:
        >>> found = estimate_from_counts([(0, 100, 11), (1, 100, 68), (2, 100, 100)])
        >>> round(found.value, 2)
        0.1
    """
    rounds = [Round(*row) for row in _rows("counts", counts, "(power, shots, hits)")]
    has_floor = floor is not None
    floor = 0.5 if floor is None else check_number("floor", floor)
    if not 0 <= floor <= 1:
        raise InputError(f"floor is a probability, from 0 to 1, and not {floor}.")
    noisy, deepest = noisy or calibration is not None, max(result.power for result in rounds)
    if deepest > (most := _MOST_NOISY_POWER if noisy else _MOST_POWER):
        raise InputError(f"A power of {deepest:,} is beyond the limit of {most:,}. Leave it out.")
    likelihood = Likelihood.for_failure(1 - check_fraction("confidence", confidence))
    (errors, deviation), decay, noise = _readout(calibration), 0.0, None
    with collected_notes():
        if has_floor and not noisy:
            note("The floor has no use without noise. Give noisy=True.")
        if not noisy:
            likelihood.add(rounds)
            value, (low, high) = likelihood.value(), likelihood.interval()
            if noisy := likelihood.misfit:
                note(
                    "The counts contradict the noiseless law, so noise was fitted. Give its floor."
                )
        cause = "these powers fit several amplitudes alike. Add counts at lower powers."
        if noisy:
            noise = Noise(0.0, 1.0, float(floor), *errors, is_predicted=False)
            fit = CountsFit(rounds, noise, deviation)
            (value, low, high), start, decay, is_misfit = fit.search(likelihood.drop)
            cause = _cause(rounds, start, decay)
            if is_misfit:
                low, high, cause = 0.0, 1.0, "they fit no decay toward the floor. Check the floor."
        shots = sum(result.shots for result in rounds)
        if high - low > max(_WIDE * math.sqrt(2 * likelihood.drop / shots), 0.05):
            note(f"The counts cannot pin the amplitude down: {cause}")
        return AmplitudeResult(
            value=min(max(value, low), high),
            low=low,
            high=high,
            rounds=tuple(rounds),
            decay=decay / 2,
            noise=noise,
            queries=sum(result.queries for result in rounds),
            estimator="likelihood",
            backend="given counts",
            construction=None,
            qubits=0,
            seed=0,
            confidence=confidence,
            epsilon=None,
            budget=None,
            notes=notes_so_far(),
        )


def _cause(rounds: list[Round], start: float, decay: float) -> str:
    if len({result.power for result in rounds}) < 3:
        return "fewer than three powers do not tell it from the noise. Add powers."
    if (kept := start * math.exp(-decay)) > 0.5:
        return "another amplitude with more noise fits them too. Add shots, or deeper powers."
    return (
        f"only about {kept:.0%} of the signal is left after one Grover step. The interval takes "
        f"at least {LEAST_START:.0%} to be left at power 0. Use shallower circuits."
    )


def _rows(name: str, given: Any, form: str) -> list[list[int]]:
    """Return rows of whole numbers that end with shots and hits."""
    try:
        table = np.array(given if hasattr(given, "shape") else list(given))
        is_whole = table.dtype.kind in "iuf" and bool((np.abs(table) < 2**53).all())
        is_whole = is_whole and not (table % 1).any()
    except (TypeError, ValueError):
        is_whole = False
    if not is_whole or table.ndim != 2 or table.shape[1] != form.count(",") + 1 or not len(table):
        raise InputError(f"{name} must be a list of {form}, in whole numbers, with at least one.")
    rows = table.astype(np.int64).tolist()
    for number, row in enumerate(rows, 1):
        if min(row) < 0 or row[-2] < max(row[-1], 1):
            raise InputError(
                f"Row {number} of {name} is {tuple(row)}. In {form} nothing is negative, there is "
                "at least one shot, and no more hits than shots."
            )
    return rows


def _readout(calibration: Any) -> tuple[tuple[float, float], float]:
    """Return the probabilities of a false hit and of a false miss, and how uncertain they are."""
    if calibration is None:
        return (0.0, 0.0), 0.0
    shots, hits = np.array(_rows("calibration", calibration, "(shots, hits)")).T
    rates = (hits + 0.5) / (shots + 1)
    if len(rates) != 2 or rates[0] >= rates[1]:
        raise InputError(
            "calibration takes two rows: first of a state that is no hit, and then of one that is, "
            "which must have the greater share of hits."
        )
    return (float(rates[0]), float(1 - rates[1])), float(np.sqrt(rates * (1 - rates) / shots).max())
