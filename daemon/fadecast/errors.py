"""Failures that a user can mend. The command line prints their message, with no traceback."""


class FadecastError(Exception):
    """A failure whose message names the cause and the fix."""

    exit_status = 1


class UsageError(FadecastError):
    """A command, an argument or a setting is wrong."""

    exit_status = 2


class NotFoundError(FadecastError):
    """There is no cell or model of that name."""
