"""Exact evaluation, and the check of a result against the proven limits."""
