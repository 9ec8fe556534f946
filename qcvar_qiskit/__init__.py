"""Tail risk by quantum amplitude estimation."""
