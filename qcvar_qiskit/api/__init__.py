"""The public functions: check arguments, pick an oracle, attach the classical reference."""
