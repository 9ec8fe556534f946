"""Time and peak memory of reading a price file, as rows or assets grow tenfold."""

import resource
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from qcvar_qiskit import load_scenarios


def measure(path: Path) -> tuple[float, float]:
    """Return the CPU seconds and the peak megabytes of one read."""
    start = time.process_time()
    load_scenarios(path)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    """Read each size in a process of its own."""
    rng = np.random.default_rng(0)
    for rows, assets in [(100_000, 3), (1_000_000, 3), (2500, 100), (2500, 1000)]:
        prices = 100 * np.exp(np.cumsum(rng.normal(0, 1e-3, (rows, assets)), axis=0))
        dates = pd.date_range("2020-01-01", periods=rows, freq="min", name="Date")
        with tempfile.TemporaryDirectory() as folder, get_context("forkserver").Pool(1) as pool:
            path = Path(folder) / "prices.csv"
            pd.DataFrame(prices.round(4), dates).add_prefix("S").to_csv(path)
            seconds, megabytes = pool.apply(measure, [path])
        print(f"{rows:>9,} rows x {assets:>5,} assets: {seconds:5.1f} s, {megabytes:5.0f} MB")


if __name__ == "__main__":
    main()
