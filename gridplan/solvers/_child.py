"""SCIP in a process of its own, for non-convex programs.

On those it has crashed and hung, which must not take a notebook with it. The process is kept for
the next solve, since starting one takes longer than a small solve, and ends when its parent does.
"""

import atexit
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from gridplan.solvers._clock import Clock
from gridplan.solvers._program import Program, Solution

# Seconds that SCIP has to hand over its result once it is told to stop.
_GRACE = 2.0
_COMMAND = "import sys; sys.path[:] = sys.argv[1:]; import gridplan.solvers._child as c; c.serve()"


class _Child:
    def __init__(self) -> None:
        self.parent = os.getpid()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _COMMAND, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        arguments = (self.process.stdout, self.messages.put)
        threading.Thread(target=_listen, args=arguments, daemon=True).start()

    def send(self, message: Any) -> None:
        with suppress(OSError):  # The listener reports a process that has died.
            _send(self.process.stdin, message)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        with suppress(OSError):
            self.process.stdin and self.process.stdin.close()


_idle: list[_Child] = []


@atexit.register
def _close() -> None:
    while _idle:
        if (child := _idle.pop()).parent == os.getpid():
            child.kill()


def _available() -> _Child:
    with suppress(IndexError):
        child = _idle.pop()
        if child.parent == os.getpid() and child.process.poll() is None:
            return child
    return _Child()


def solve_integer(
    program: Program,
    clock: Clock,
    gap: float,
    watch: Callable[[float, float], None],
    cutoff: float,
) -> Solution:
    """A crash gives the status "failed", and a hang ends soon after the clock does."""
    child, last_call, kept = _available(), None, False
    try:
        child.send((program, clock.remaining, gap, cutoff))
        while last_call is None or not last_call.expired:
            if clock.expired and last_call is None:
                last_call = Clock.lasting(_GRACE)
                child.send("stop")
            with suppress(queue.Empty):
                message = child.messages.get(timeout=0.05)
                if message is None:
                    return Solution("failed")
                if isinstance(message, Solution):
                    kept = True
                    return message
                watch(*message)
        return Solution("stopped")
    finally:
        if kept:
            _idle.append(child)
        else:
            child.kill()


def _send(stream: IO[bytes] | None, message: Any) -> None:
    assert stream is not None
    pickle.dump(message, stream)
    stream.flush()


def _listen(stream: IO[bytes], hear: Callable[[Any], None]) -> None:
    """Pass on each message, and None once the other side is gone."""
    with stream, suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            hear(pickle.load(stream))
    hear(None)


def serve() -> None:
    """The child's side."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever SCIP prints must stay out of the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    from gridplan.solvers import _scip

    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    clock, told = Clock(), None

    def hear(message: Any) -> None:
        nonlocal clock
        if message is None:
            os._exit(0)
        if isinstance(message, str):
            clock.interrupt.set()
        else:
            clock = Clock.lasting(message[1])
            tasks.put((message[0], clock, *message[2:]))

    def watch(*state: float) -> None:
        nonlocal told
        if state != told:
            _send(answers, told := state)

    threading.Thread(target=_listen, args=(sys.stdin.buffer, hear), daemon=True).start()
    while True:
        program, limit, gap, cutoff = tasks.get()
        _send(answers, _scip.solve_integer(program, limit, gap, watch, cutoff))
