"""The time limit and Ctrl-C, as one thing that loops and solvers can ask."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

# Seconds past the time limit that a first result may take.
GRACE = 1.0


@dataclass(frozen=True)
class Clock:
    """A deadline. Clocks derived from one another share the interrupt."""

    deadline: float = math.inf
    interrupt: threading.Event = field(default_factory=threading.Event)

    @classmethod
    def lasting(cls, seconds: float | None) -> "Clock":
        return cls(math.inf if seconds is None else time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupt.is_set() else max(0.0, self.deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    def shifted(self, seconds: float) -> "Clock":
        return replace(self, deadline=self.deadline + seconds)

    def within(self, seconds: float) -> "Clock":
        """This clock, but ending no later than so many seconds from now."""
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    def share(self, part: float) -> "Clock":
        """For a first step that is of no use unless the rest of the work fits in after it."""
        grace = self.shifted(GRACE)
        return grace.within(max(GRACE, part * grace.remaining))

    def sparing(self, seconds: float) -> "Clock":
        """Early enough for closing work of this length."""
        return self.shifted(min(0.0, GRACE / 2 - seconds))

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Let the first Ctrl-C expire the clock. A second one raises as usual."""
        on_main = threading.current_thread() is threading.main_thread()
        if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def expire(*_: object) -> None:
            self.interrupt.set()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, expire)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
