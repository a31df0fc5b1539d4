"""What the benchmarks share: their command line, and the measurement of one call."""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import highspy
import numpy as np

from gridplan.solvers import _child, _clarabel, _scip


def peak_memory() -> float:
    """In GB, of this process or of the largest that it has waited for."""
    usage = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(own.ru_maxrss for own in usage) * (1 if sys.platform == "darwin" else 1024) / 1e9


def main(
    description: str | None, *runs: Callable[[argparse.Namespace], None], **options: Any
) -> None:
    """Run the one that is named. ``options`` are flags with their defaults, beside --cap."""
    named = {run.__name__: run for run in runs}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("run", choices=named)
    parser.add_argument("--cap", type=float, default=600, help="seconds for a run that may not end")
    for name, default in options.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"({default})")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    named[arguments.run](arguments)
    print(f"peak memory {peak_memory():.2f} GB")


@dataclass(frozen=True)
class Timing:
    """``in_solver`` is the share of the time in which some solver ran, and ``cores`` the mean
    number that ran.
    """

    result: Any
    seconds: float
    in_solver: float
    cores: float


def measure(call: Callable[[], Any]) -> Timing:
    with _solver_spans() as spans:
        started = time.perf_counter()
        result = call()
        seconds = time.perf_counter() - started
    starts, ends = np.array(sorted(spans) or [(0, 0)]).T
    covered = np.maximum.accumulate(ends)
    busy = (covered - np.maximum(starts, np.r_[-np.inf, covered[:-1]])).clip(min=0).sum()
    return Timing(result, seconds, busy / seconds, (ends - starts).sum() / seconds)


@contextmanager
def _solver_spans() -> Iterator[list[tuple[float, float]]]:
    """Clarabel's and SCIP's include the loading of the program."""
    spans: list[tuple[float, float]] = []

    def watched(owner: Any, name: str) -> Any:
        inner = getattr(owner, name)

        def run(*args: Any, **kwargs: Any) -> Any:
            started = time.perf_counter()
            try:
                return inner(*args, **kwargs)
            finally:
                spans.append((started, time.perf_counter()))

        return mock.patch.object(owner, name, run)

    with (
        watched(highspy.Highs, "run"),
        watched(_clarabel.ClarabelSession, "_run"),
        watched(_scip, "solve_integer"),
        watched(_child, "solve_integer"),
    ):
        yield spans
