"""The errors that users see. Each message is one line that names the cause."""


class MtdgError(Exception):
    """Something outside the input failed: the broker, a port, the state folder."""


class InputError(MtdgError, ValueError):
    """A file, message or setting cannot be used."""


class FitError(MtdgError):
    """The data gave no valid model."""
