"""Turning any outside agent into a `Policy`, or refusing it. Nothing below imports this."""
