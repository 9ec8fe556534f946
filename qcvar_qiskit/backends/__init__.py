"""Where circuits run: (problem, powers, shots) in, hit counts out."""
