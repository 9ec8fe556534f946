"""Least-CVaR portfolios."""
