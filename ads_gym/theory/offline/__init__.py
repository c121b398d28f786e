"""The offline optimum: the best plan for average traffic, its dual prices, and bounds on it."""
