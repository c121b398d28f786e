"""Scoring a `Policy`: the rollout loop, reports, statistics, tuning, checks and plots."""
