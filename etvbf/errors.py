"""Who erred: the user or the run. Each message is one line that names the cause."""


class InputError(ValueError):
    """Bad usage or input. A command exits with status 2."""


class RunError(RuntimeError):
    """A run that could not finish. A command exits with status 1."""
