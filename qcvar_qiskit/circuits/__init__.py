"""The gates of the circuit A, and its Grover operator."""
