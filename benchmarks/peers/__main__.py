"""Our costs beside the peers': ``python -m benchmarks.peers [PART ...]``. Times are CPU times."""

import warnings

from benchmarks.charts import chosen_parts, print_table
from benchmarks.peers import amplitude, baselines, circuit, portfolio

PARTS = {
    "iqae": amplitude.iqae,
    "mlae": amplitude.mlae,
    "coverage": amplitude.coverage,
    "circuit": circuit.compare,
    "baselines": baselines.compare,
    "methods": baselines.coverage,
    "optimize": portfolio.optimize,
    "poor-start": portfolio.poor_start,
    "large": portfolio.large,
    "aer": portfolio.on_aer,
    "scaling": portfolio.scaling,
}

if __name__ == "__main__":
    # The stock assembly is built from deprecated classes.
    warnings.simplefilter("ignore")
    for name in chosen_parts(PARTS):
        print_table(
            [name, "ours", "peer", "peer / ours", "target"], (r.cells() for r in PARTS[name]())
        )
