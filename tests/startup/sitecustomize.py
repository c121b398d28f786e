"""Run by every Python process that the tests start, since conftest.py puts it on PYTHONPATH."""

import atexit
import gc

# Importing Numba, SciPy and torch makes a million objects that never become garbage. Searching them
# again and again, and once more at exit, is about a third of the time of a short process.
gc.set_threshold(200_000)
atexit.register(gc.freeze)
