"""Amplitudes from counts that were measured elsewhere."""

import numpy as np
import pytest

import qcvar_qiskit as qcvar

POWERS = np.arange(5)


def simulated(amplitude, seed, start=0.9, kept=0.8, readout=(0, 0), shots=4096):
    ideal = np.sin((2 * POWERS + 1) * np.arcsin(amplitude**0.5)) ** 2
    probabilities = readout[0] + (1 - sum(readout)) * (
        1 / 8 + start * kept**POWERS * (ideal - 1 / 8)
    )
    return [
        *zip(
            POWERS,
            [shots] * 5,
            np.random.default_rng(seed).binomial(shots, probabilities),
            strict=True,
        )
    ]


def test_a_floor_of_an_eighth(covers):
    amplitudes = np.random.default_rng(0).uniform(0.01, 0.9, 80)
    found = [
        qcvar.estimate_from_counts(simulated(a, i), noisy=True, floor=1 / 8)
        for i, a in enumerate(amplitudes)
    ]
    assert covers([r.low <= a <= r.high for a, r in zip(amplitudes, found, strict=True)])
    assert max(r.high - r.low for r in found) < 0.04 and not any(r.notes for r in found)


def test_without_noise(covers):
    found = [
        qcvar.estimate_from_counts(simulated(0.3, seed, 1, 1, shots=50)) for seed in range(100)
    ]
    assert covers([r.low <= 0.3 <= r.high < r.low + 0.04 for r in found])
    assert found[0].queries == 50 * 25


def test_calibration_counts_correct_the_readout(tmp_path):
    counts = simulated(0.03, 1, 1, 0.95, (0.08, 0.03))
    found = qcvar.estimate_from_counts(
        counts, floor=1 / 8, calibration=[(10**5, 8000), (10**5, 97_000)]
    )
    assert found.low <= 0.03 <= found.high < found.low + 0.005
    found.save(tmp_path / "a.json")
    assert qcvar.load_result(tmp_path / "a.json").likelihood([0.02, 0.03, 0.04]).argmax() == 1


@pytest.mark.parametrize(
    ("counts", "options", "cause"),
    [
        (
            simulated(0.1, 1, 0.8, 0.05, (0.07, 0)),
            {"noisy": True, "floor": 1 / 8},
            "signal is left",
        ),
        (simulated(0.1, 1)[:1], {"noisy": True}, "fewer than three powers"),
        (simulated(0.1, 1, 1, 1)[2:3], {}, "lower powers"),
        (simulated(0.1, 1), {}, "contradict the noiseless law"),
    ],
)
def test_counts_that_pin_nothing_down_say_why(counts, options, cause):
    with pytest.warns(qcvar.QcvarWarning):
        found = qcvar.estimate_from_counts(counts, **options)
    assert cause in " ".join(found.notes)
    assert found.low <= 0.1 <= found.high or not options


@pytest.mark.parametrize(
    "counts",
    [
        [],
        None,
        "abc",
        [(0, 10)],
        [(0, 10, 11)],
        [(-1, 10, 1)],
        [(0, 0, 0)],
        [(0, 10, 0.5)],
        [(0, 10, np.nan)],
        [(0, 9, 1), (1,)],
        {"0": 5},
    ],
)
def test_malformed_counts(counts):
    with pytest.raises(qcvar.InputError, match=r"\(power, shots, hits\)"):
        qcvar.estimate_from_counts(counts)
