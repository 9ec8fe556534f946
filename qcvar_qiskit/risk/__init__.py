"""The oracle interface, and the quantum oracle: the VaR search, CVaR and its subgradient."""
