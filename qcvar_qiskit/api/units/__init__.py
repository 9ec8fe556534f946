"""What the user's numbers mean. Every public call resolves them here, and nowhere else.

``portfolios`` reads one portfolio for an estimate. ``problems`` poses an optimisation on a capital
of 1, with ``benchmarks`` for a benchmark's series. ``results`` scales the optimum back.
"""
