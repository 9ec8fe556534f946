"""Many runs at once: over seeds, and over time."""
