"""Scenario tables, market models and file reading."""
