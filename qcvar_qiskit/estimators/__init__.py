"""Amplitude estimation from hit counts."""
