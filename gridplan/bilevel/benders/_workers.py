"""Second stages that stay loaded where they are solved: in threads, or on a Dask cluster."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, Protocol, TypeAlias

from threadpoolctl import threadpool_limits

from gridplan._errors import CaseError, SolverError, require_count
from gridplan.bilevel.benders._recourse import Recourse
from gridplan.solvers._clock import Clock
from gridplan.solvers._threads import cores

# Makes a batch of second stages. It must pickle, and so must each task.
Recipe: TypeAlias = Callable[[], list[Recourse]]
Task: TypeAlias = Callable[[Recourse], Any]

_MOST_ATTEMPTS, _POLL_SECONDS, _WAIT_FOR_WORKERS = 5, 0.5, 600.0
# On a Dask worker: its batches, by run and number.
_LOADED: dict[tuple[str, int], list[Recourse]] = {}


class Workers(Protocol):
    """Both methods keep the order, and give None if the clock expires."""

    def ask(self, task: Task, clock: Clock) -> list[Any] | None:
        """The task's result for every second stage."""

    def run(self, jobs: Sequence[Callable[[], Any]], clock: Clock) -> list[Any] | None: ...


def worker_count(workers: int | None, client: Any) -> int:
    """How many batches can be solved at once."""
    if client is None:
        if workers is not None:
            require_count("workers", workers)
        return workers or cores()
    if workers is not None:
        raise CaseError("workers counts threads here, and a client has its own. Give one of them.")
    if not hasattr(client, "nthreads") or getattr(client, "status", "") != "running":
        raise CaseError(f"client must be a running dask.distributed.Client, not {client!r:.60}.")
    return max(1, sum(client.nthreads().values()))


@contextmanager
def working(recipes: Sequence[Recipe], workers: int | None, client: Any) -> Iterator[Workers]:
    if client is None:
        # The idle threads of linear algebra spin, and would take the solvers' cores.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(worker_count(workers, None)) as pool:
            yield _Threads(recipes, pool)
        return
    cluster = _Cluster(recipes, client)
    try:
        yield cluster
    finally:
        with suppress(OSError, RuntimeError):
            client.run(_forget, cluster.name, on_error="ignore")


class _Threads:
    def __init__(self, recipes: Sequence[Recipe], pool: ThreadPoolExecutor) -> None:
        self._recipes, self._pool = recipes, pool
        self._loaded: list[Recourse] = []

    def ask(self, task: Task, clock: Clock) -> list[Any] | None:
        if not self._loaded:
            self._loaded = _joined(self.run(self._recipes, clock)) or []
        return self._map(task, self._loaded, clock)

    def run(self, jobs: Sequence[Callable[[], Any]], clock: Clock) -> list[Any] | None:
        return self._map(lambda job: job(), jobs, clock)

    def _map(self, function: Callable, items: Sequence, clock: Clock) -> list[Any] | None:
        results = list(
            self._pool.map(lambda item: None if clock.expired else function(item), items)
        )
        return None if not results or any(result is None for result in results) else results


class _Cluster:
    """Each batch has a home. If that is gone, another worker builds the batch again."""

    def __init__(self, recipes: Sequence[Recipe], client: Any) -> None:
        self.name, self._recipes, self._client = uuid.uuid4().hex, recipes, client
        self._homes: dict[int, str] = {}

    def ask(self, task: Task, clock: Clock) -> list[Any] | None:
        from distributed import KilledWorker

        done: dict[int, list[Any]] = {}
        running: dict[int, Any] = {}
        attempts = [0] * len(self._recipes)
        while len(done) < len(attempts):
            if clock.expired or not (alive := self._alive(clock)):
                self._client.cancel(list(running.values()))
                return None
            for k in (k for k in range(len(attempts)) if k not in done):
                if k in running and self._homes[k] not in alive:
                    running.pop(k).cancel()
                if k not in running:
                    attempts[k] += 1
                    if attempts[k] > _MOST_ATTEMPTS:
                        raise SolverError("Workers keep dying on one batch. Give them more memory.")
                    running[k] = self._submit(k, task, alive, again=attempts[k] > 1)
            self._wait(list(running.values()))
            for k in [k for k, future in running.items() if future.done()]:
                with suppress(KilledWorker, TimeoutError):
                    future = running.pop(k)
                    if (
                        result := future.result(_POLL_SECONDS * 60)
                        if not future.cancelled()
                        else None
                    ) is not None:
                        done[k] = result
        return _joined([done[k] for k in range(len(done))])

    def run(self, jobs: Sequence[Callable[[], Any]], clock: Clock) -> list[Any] | None:
        futures = [self._client.submit(job, pure=False) for job in jobs]
        while not all(future.done() for future in futures):
            if clock.expired:
                return None
            self._wait(futures)
        return self._client.gather(futures)

    def _submit(self, k: int, task: Task, alive: dict[str, int], *, again: bool) -> Any:
        moved = self._homes.get(k) not in alive
        if moved:
            homes = list(self._homes.values())
            self._homes[k] = min(alive, key=lambda worker: homes.count(worker) / alive[worker])
        recipe = self._recipes[k] if moved or again else None
        return self._client.submit(
            _serve, self.name, k, task, recipe, workers=[self._homes[k]], pure=False
        )

    def _alive(self, clock: Clock) -> dict[str, int]:
        """Each worker's threads. A batch cluster may take a while to grant the first."""
        patience = Clock.lasting(_WAIT_FOR_WORKERS)
        while not (alive := self._client.nthreads()) and not clock.expired:
            if patience.expired:
                raise SolverError(f"The client had no worker for {_WAIT_FOR_WORKERS:g} s.")
            clock.interrupt.wait(_POLL_SECONDS)
        return alive

    def _wait(self, futures: list[Any]) -> None:
        from concurrent.futures import CancelledError

        from distributed import wait

        with suppress(TimeoutError, CancelledError):
            wait(futures, _POLL_SECONDS)


def _serve(name: str, k: int, task: Task, recipe: Recipe | None) -> list[Any] | None:
    """None if the batch is not here, as after a restart."""
    if (name, k) not in _LOADED:
        if recipe is None:
            return None
        _LOADED[name, k] = recipe()
    return [task(recourse) for recourse in _LOADED[name, k]]


def _forget(name: str) -> None:
    for key in [key for key in _LOADED if key[0] == name]:
        del _LOADED[key]


def _joined(batches: list[list[Any]] | None) -> list[Any] | None:
    return None if batches is None else [item for batch in batches for item in batch]
