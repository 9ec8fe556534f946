"""VaR, CVaR and the subgradient of CVaR."""
