"""Reusable gates on named registers, one to a file."""
