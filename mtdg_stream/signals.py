"""Ctrl-C reaches every process of a terminal's group. Workers leave it to their parent."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def children_ignore_ctrl_c() -> Iterator[None]:
    """For the processes started in the block, from birth, and so also while they import."""
    if threading.current_thread() is not threading.main_thread():  # only that one may set a handler
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
