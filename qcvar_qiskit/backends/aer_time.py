"""How long Aer takes. This is known without importing it."""


def predicted_aer_seconds(qubits: int, gates: int, steps: float) -> float:
    """Return a rough time for ``steps`` Grover steps of ``gates`` instructions each."""
    return steps * gates * (2e-5 + 2.0 ** min(qubits, 200) * 5e-9)
