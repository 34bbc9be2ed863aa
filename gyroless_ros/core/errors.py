"""The one exception that bad input raises."""


class GyrolessError(Exception):
    """Input that cannot be used. The message is one line: the cause, then the remedy."""
