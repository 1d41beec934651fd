"""Keep Ctrl-C out of the Python functions that PETSc calls, for it cannot unwind from them."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_USUAL = signal.SIGINT, signal.SIGTERM, signal.SIGALRM, signal.SIGUSR1, signal.SIGUSR2


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Run Python's signal handlers after the block, as if it were one call of compiled code."""
    is_main = threading.current_thread() is threading.main_thread()  # no other runs handlers
    handlers = {n: handler for n in _USUAL if is_main and callable(handler := signal.getsignal(n))}
    received: dict[int, FrameType | None] = {}
    try:
        for number in handlers:
            signal.signal(number, received.__setitem__)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught, frame in received.items():
            handlers[signal.Signals(caught)](caught, frame)
