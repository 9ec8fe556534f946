"""Exact and sampled classical answers. Nothing on the quantum path can import them."""
