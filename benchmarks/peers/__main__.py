"""Our costs beside the peers': ``python -m benchmarks.peers [PART ...]``. Times are CPU times."""

import sys
import warnings

from benchmarks.charts import print_table
from benchmarks.peers import amplitude, baselines, circuit, portfolio

PARTS = {
    "iqae": amplitude.iqae,
    "mlae": amplitude.mlae,
    "coverage": amplitude.coverage,
    "circuit": circuit.compare,
    "baselines": baselines.compare,
    "methods": baselines.coverage,
    "optimize": portfolio.optimize,
    "large": portfolio.large,
    "aer": portfolio.on_aer,
    "scaling": portfolio.scaling,
}

if __name__ == "__main__":
    # The stock assembly is built from deprecated classes.
    warnings.simplefilter("ignore")
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()}. Choose from: {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        print_table(
            [name, "ours", "peer", "peer / ours", "target"], (r.cells() for r in PARTS[name]())
        )
