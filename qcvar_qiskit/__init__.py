"""VaR, CVaR and least-CVaR portfolios by quantum amplitude estimation."""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in __init__.pyi. They are imported on first use, so that
# `qcvar --help` does not wait for Qiskit.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
