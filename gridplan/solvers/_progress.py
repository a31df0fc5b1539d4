"""One line of progress on standard error, for runs that take more than a moment."""

import math
import sys
import threading
import time
from types import TracebackType

from tqdm import tqdm

from gridplan.solvers._program import relative_gap

HISTORY = ["seconds", "objective", "bound"]
_QUIET_SECONDS = 3.0
# A log gets a new line now and then; a screen has its one line redrawn.
_LOG_SECONDS, _SCREEN_SECONDS = 10.0, 0.5


class Progress:
    """``wanted=None`` shows it in a terminal or a notebook, unless it is one of many threads."""

    def __init__(self, wanted: bool | None) -> None:
        self.stage = "building the model"
        self._best = self._bound = math.inf
        self._screen = "ipykernel" in sys.modules or (
            sys.stderr is not None and sys.stderr.isatty()
        )
        alone = threading.current_thread() is threading.main_thread()
        self._shown = self._screen and alone if wanted is None else wanted
        self._started, self.history = time.monotonic(), list[tuple[float, float, float]]()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def update(self, best: float, bound: float) -> None:
        if (best, bound) != (self._best, self._bound):
            self.history.append((time.monotonic() - self._started, best, bound))
        self._best, self._bound = best, bound

    def __enter__(self) -> "Progress":
        if self._shown:
            self._thread.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._done.set()
        if self._shown:
            self._thread.join()

    def _show(self) -> None:
        if self._done.wait(_QUIET_SECONDS):
            return
        with tqdm(bar_format="{desc}", leave=False, disable=not self._screen) as line:
            while True:
                message = self._message(time.monotonic() - self._started)
                if self._screen:
                    line.set_description_str(message)
                else:
                    print(message, file=sys.stderr, flush=True)
                if self._done.wait(_SCREEN_SECONDS if self._screen else _LOG_SECONDS):
                    return

    def _message(self, seconds: float) -> str:
        parts = [f"{seconds:4.0f} s  {self.stage}"]
        if math.isfinite(self._best):
            parts.append(f"best {self._best:,.2f}")
            if math.isfinite(self._bound):
                parts.append(f"gap {relative_gap(self._best, self._bound):.3%}")
        return ", ".join(parts)
