"""Errors for mistakes that the user can fix. The command line prints them as one line."""


class InputError(ValueError):
    """An argument, action or file is wrong; the message names the cause."""


class TooLargeError(InputError):
    """A market or file is past a stated limit on size."""
