"""The `mtdg` command: argument parsing and terminal output. Heavy imports wait until a command needs them."""

import os
import signal
from types import FrameType


def _interrupt(_: int, frame: FrameType | None) -> None:
    """An import can turn KeyboardInterrupt into another error, or print it. It has nothing to clean up."""
    while frame:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            os._exit(130)
        frame = frame.f_back
    raise KeyboardInterrupt


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    try:
        from mtdg_stream.cli.app import run

        run()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
