"""The command's start-up, beside the imports that it cannot do without. Times are wall times."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.charts import print_table
from benchmarks.peers.row import Row
from benchmarks.reading import write_prices


def seconds(*arguments: object) -> float:
    """Return the least time of five runs of Python with these arguments."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=False)
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "qcvar_qiskit", "risk", write_prices(Path(folder, "prices.csv"), 251, 3)
        light, heavy = seconds("-c", "import numpy"), seconds("-c", "import pandas, scipy.optimize")
        rows = [
            Row("refusing --alpha 95", seconds(*command, "--alpha", 95), light, light + 0.5),
            Row("--estimator exact", seconds(*command, "--estimator", "exact"), heavy, 2 * heavy),
            Row("the default", seconds(*command)),
        ]
    print_table(
        ["seconds", "ours", "imports", "imports / ours", "target"], [r.cells() for r in rows]
    )
