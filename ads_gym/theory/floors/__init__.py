"""Floors: certified lower limits on the long-run regret of every policy."""
