"""Gate counts and fault-tolerant estimates."""
