import numpy as np
import pytest

from qcvar_qiskit import DeviceLimits
from qcvar_qiskit.backends.devices.compiling import Price
from qcvar_qiskit.backends.devices.packing import Overheads, pack, shots_taken

PRICE = Price(gates=1000, two_qubit_gates=200, seconds=1e-4, decay=0.1)


@pytest.mark.parametrize("twirled", [False, True])
def test_any_job_keeps_its_shots_and_the_limits(twirled):
    rng = np.random.default_rng(0)
    for _ in range(60):
        shots = np.ceil(10 ** rng.uniform(0, 5, rng.integers(1, 12))).astype(int).tolist()
        limits = DeviceLimits(executions=10 ** rng.uniform(3, 7), circuits=50, seconds=30)
        jobs = pack(shots, [PRICE] * len(shots), limits, Overheads(twirled=twirled))
        assert all(0.9 * n <= got <= n for n, got in zip(shots, shots_taken(jobs), strict=True))
        for job in jobs:
            assert job.shots * len(job.members) <= limits.executions
            assert len(job.members) <= 50 and job.seconds <= 30


def test_a_ladder_of_unequal_shots_is_one_job():
    (job,) = pack([900, 610, 420, 77], [PRICE] * 4, DeviceLimits(), Overheads())
    assert job.seconds == pytest.approx(2 + 350e-6 * job.shots * len(job.members))


@pytest.mark.parametrize(
    ("limit", "count"), [({"executions": 2500}, 5), ({"bytes": 330_000}, 2), ({"circuits": 4}, 3)]
)
def test_a_limit_splits_a_job_no_further_than_it_must(limit, count):
    assert len(pack([1000] * 10, [PRICE] * 10, DeviceLimits(**limit), Overheads())) == count
