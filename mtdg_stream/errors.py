"""The errors that users see. Each message is one line that names the cause."""

import os


class MtdgError(Exception):
    """Something outside the input failed: the broker, a port, the state folder."""


class InputError(MtdgError, ValueError):
    """A file, message or setting cannot be used."""


class FitError(MtdgError):
    """The data gave no valid model."""


def cannot_listen(what: str, address: str, flag: str, error: OSError) -> MtdgError:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    return MtdgError(f"{what} cannot listen on {address}: {cause}; choose another address with {flag}")
