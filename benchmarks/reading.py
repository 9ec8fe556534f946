"""Reading price files beside pandas, as they grow tenfold, and refusing those past a limit."""

import gzip
import resource
import tempfile
import zipfile
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.charts import print_table
from benchmarks.peers.row import timed
from qcvar_qiskit import InputError, load_scenarios


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def read(path: Path) -> tuple[float, float, float, float]:
    """Return our CPU seconds, pandas', their ratio, and our peak megabytes."""
    ours, peak = min(timed(load_scenarios, path)[0] for _ in range(3)), _peak()
    theirs = min(timed(pd.read_csv, path)[0] for _ in range(3))
    return ours, theirs, ours / theirs, peak


def refuse(path: Path) -> tuple[str, float, float]:
    """Return the cause of a refusal, its CPU seconds, and the peak megabytes."""

    def cause() -> str:
        try:
            load_scenarios(path)
        except InputError as error:
            return str(error).split("more than ")[1].split(", the limit")[0]
        return "NOT REFUSED"

    seconds, found = timed(cause)
    return found, seconds, _peak()


def write_prices(path: Path, rows: int, assets: int, digits: int = 4) -> Path:
    """Write a random walk for each asset."""
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-3, (rows, assets)).cumsum(axis=0))
    dates = pd.date_range("2020-01-01", periods=rows, freq="min", name="Date")
    pd.DataFrame(prices.round(digits), dates).add_prefix("S").to_csv(path)
    return path


def too_large(folder: Path) -> list[Path]:
    """Write a file past each limit."""
    row = b",".join([b"1.5"] * 1000) + b"\n"
    archive = zipfile.ZipFile(folder / "large.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("prices.csv", "w") as file:
        file.writelines([row * 1000] * 280)
    (folder / "large.gz").write_bytes(gzip.compress(row * 1000) * 280)
    (folder / "cells.csv").write_bytes(row * 100_001)
    (folder / "rows.csv").write_bytes(b"1.5\n" * 5_000_001)
    (folder / "line.csv").write_bytes(b"1.5," * 10**7)
    write_prices(folder / "assets.csv", 300, 20_000)
    return sorted(folder.iterdir())


def main() -> None:
    """Take each measurement in a process of its own."""
    sizes = [(20_000, 10), (200_000, 10), (200_000, 10, 20), (2500, 100), (2500, 1000)]
    pool = get_context("forkserver").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as name, pool:
        paths = pool.apply(too_large, [Path(name)])
        rows = ((path.name, *pool.apply(refuse, [path])) for path in paths)
        print_table(["file", "past the limit of", "seconds", "MB"], rows)
        file = Path(name) / "prices.csv"
        rows = ((s, *pool.apply(read, [pool.apply(write_prices, [file, *s])])) for s in sizes)
        print_table(["rows, assets, digits", "seconds", "pandas", "ratio", "MB"], rows)


if __name__ == "__main__":
    main()
