"""The one error that a command shows without a traceback."""


class UserError(Exception):
    """Something the user can mend. The message names the cause and, where known, the fix."""
