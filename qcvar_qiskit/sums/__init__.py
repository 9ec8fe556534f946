"""The distribution of a sum of whole numbers that are independent given a row.

A row is one state of the common factors. The ideal backend takes its terms from a circuit's gates,
and the classical reference from a market's numbers; both add them up here.
"""

from qcvar_qiskit.sums.terms import Integers, Term, common_unit, pick, tilted

__all__ = ["Integers", "Term", "common_unit", "pick", "tilted"]
