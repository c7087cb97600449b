"""The errors and warnings that sdrwsn raises on purpose."""


class InputError(ValueError):
    """A file, key or argument is wrong. The message names it; the command exits with status 2."""


class RunError(RuntimeError):
    """A block or node failed while running. The command exits with status 1."""


class InputWarning(UserWarning):
    """Input was damaged or ambiguous, and the usable part was taken."""
