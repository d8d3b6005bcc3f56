"""Holds Ctrl-C back while a sweep records a trial, which would otherwise be lost half way."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupts:
    """The first Ctrl-C is only noted, unless it is `allowed`. A second is always raised."""

    def __init__(self) -> None:
        self.count = 0
        self._allowed = False

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Listen, unless the program has a handler of its own."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._hear)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        """Around work that may take long, and can be dropped."""
        self._allowed = True
        try:
            yield
        finally:
            self._allowed = False

    def _hear(self, *_: Any) -> None:
        self.count += 1
        if self._allowed or self.count > 1:
            raise KeyboardInterrupt


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Raise a first Ctrl-C only after the block."""
    interrupts = Interrupts()
    with interrupts.deferred():
        yield
    if interrupts.count:
        raise KeyboardInterrupt
