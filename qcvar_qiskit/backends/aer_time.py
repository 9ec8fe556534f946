"""How long Aer takes. This is known without importing it."""

#: All shots of a problem share one evolution, so a simulated step serves about so many queries.
QUERIES_A_STEP = 30


def predicted_aer_seconds(qubits: int, gates: int, steps: float) -> float:
    """Return a rough time for ``steps`` Grover steps of ``gates`` instructions each."""
    return steps * gates * (2e-5 + 2.0 ** min(qubits, 200) * 5e-9)
