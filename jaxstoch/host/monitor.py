"""What the host does between the segments of a run: keep time, show progress, hear Ctrl-C."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxstoch.core import checks, debugging
from jaxstoch.core.state import State, with_sign
from jaxstoch.core.status import Status
from jaxstoch.problem.senses import Maximize, of_first, signed
from jaxstoch.problem.space import MAX_COUNT
from jaxstoch.run import devices
from jaxstoch.run.runner import Progress, Runner

_SEGMENT_SECONDS = 0.2
_DISPATCH_SECONDS = 4e-4
"""About what a segment costs besides its steps, and so most of a segment of one cheap step."""
_QUIET_SECONDS = 1.5
"""How long a run lasts before `progress=None` shows a bar."""


class HostMonitor:
    """The host's part in one call."""

    def __init__(
        self,
        progress: bool | None,
        callback: Callable[[State], Any] | None,
        max_seconds: float | None,
    ) -> None:
        if progress is not None:
            checks.flag("progress", progress)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the state, got {callback!r}.")
        checks.number("max_seconds", max_seconds, above=0, finite=False)
        self.progress, self.callback = progress, callback
        self.began = time.monotonic()
        self.deadline = self.began + (float("inf") if max_seconds is None else float(max_seconds))
        self.interrupted = False
        self.maximize: Maximize = False
        """Whether the values of a run are the negatives of the user's."""
        self._total: int | None = None
        self._earlier_evals = 0
        """Those of the blocks that have ended."""
        self._best = float("inf")
        self._bar: Any = None

    def reason_to_stop(self) -> Status:
        if self.interrupted:
            return Status.INTERRUPTED
        return Status.BUDGET if time.monotonic() >= self.deadline else Status.RUNNING

    def next_segment(self, steps: int, seconds: float, stacked: bool) -> int:
        """How many steps to take next, given how long the last `steps` took."""
        if self.callback is not None:
            return 1
        rate = max(steps, 1) / max(seconds, 1e-6)
        wanted = (
            _SEGMENT_SECONDS * max(steps, 1) / max(seconds - _DISPATCH_SECONDS, seconds / 3, 1e-6)
        )
        if stacked:
            # Each segment regroups the runs, which only pays over several steps.
            wanted = max(wanted, min(25, rate * 20 * _SEGMENT_SECONDS))
        return int(max(1, min(wanted, rate * (self.deadline - time.monotonic()), 2**30)))

    def call_back(self, state: State) -> None:
        with debugging.users_code():
            answer = self.callback and self.callback(with_sign(state, self.maximize))
        if answer is True or (getattr(answer, "dtype", None) == np.bool_ and np.all(answer)):
            self.interrupted = True

    def show(self, progress: Progress, block_ended: bool) -> None:
        earlier = self._earlier_evals
        self._earlier_evals += int(progress.evals) if block_ended else 0
        if self._bar is not None or self._wants_bar():
            self._best = min(self._best, float(progress.best_value))
            self.report(earlier + int(progress.evals), signed(self._best, of_first(self.maximize)))

    def report(self, evals: int, best: float) -> None:
        if self._bar is None and not self._wants_bar():
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            large = self._total is None or self._total >= 10_000
            self._bar = tqdm(total=self._total, initial=evals, unit=" evals", unit_scale=large)
        self._bar.set_postfix_str(f"best {best:.6g}", refresh=False)
        self._bar.update(evals - self._bar.n)

    @contextlib.contextmanager
    def listening(self, runner: Runner, defer_interrupts: bool) -> Iterator[None]:
        """Let a first Ctrl-C wait for the segment under way, which owns the state, to end."""
        total = None
        if runner.config.limited and runner.config.max_evals < MAX_COUNT:
            total = int(runner.config.max_evals) * runner.count
        deferring = (
            defer_interrupts
            and threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if deferring:
            signal.signal(signal.SIGINT, self._hear)
        try:
            with self.showing(total, runner.mesh):
                yield
        finally:
            if deferring:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextlib.contextmanager
    def showing(self, total: int | None, mesh: Mesh | None) -> Iterator[None]:
        """Let `report` show a bar for this many evaluations."""
        self._total = total
        if not devices.is_first_process(mesh):
            self.progress = False
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()

    def _hear(self, *_: Any) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True

    def _wants_bar(self) -> bool:
        if self.progress is not None:
            return self.progress
        if time.monotonic() - self.began < _QUIET_SECONDS:
            return False
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
