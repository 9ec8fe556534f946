"""The noiseless simulator for circuits that are too wide for a statevector."""
