"""Who erred: the user, the run, or the peer. Each message is one line that names the cause."""


class InputError(ValueError):
    """Bad usage or input. A command exits with status 2."""


class RunError(RuntimeError):
    """A run that could not finish. A command exits with status 1."""


class PeerError(Exception):
    """The other end broke the protocol. It is counted under `reason`, and the node goes on."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
