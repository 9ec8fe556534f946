"""Reads price and return files: bytes to cells, cells to a table, the table to scenarios."""

from qcvar_qiskit.reading.load import load_scenarios

__all__ = ["load_scenarios"]
