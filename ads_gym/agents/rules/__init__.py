"""Agents that follow a fixed rule: max-weight, its refinements, and the baselines."""
