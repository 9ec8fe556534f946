"""From amplitudes to risk: ``measures`` say what to compute, and ``methods`` how circuits answer.

The loss is ``L = -w @ r``, and ``t = 1 - alpha`` is the tail's mass. A constant that is marked
*tuned* steers only the cost, never an interval; ``benchmarks/constants.py`` measures each of them.
"""
