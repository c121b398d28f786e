"""Closed-form bounds on max-weight's gap and queues, and on any policy's overdraft."""
