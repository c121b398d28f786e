"""Trained agents: what they see, how they act, and how they are stored."""
