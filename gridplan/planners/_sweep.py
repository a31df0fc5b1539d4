"""A grid of studies as one dataset."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from gridplan._errors import CaseError
from gridplan.bilevel._options import Options
from gridplan.bilevel.benders._workers import worker_count
from gridplan.results._plan import Plan
from gridplan.results._report import in_words
from gridplan.solvers._progress import Progress

_NUMBERS = ("objective", "bound", "gap", "welfare", "cost", "investment_cost")


class _Result(NamedTuple):
    fields: dict[str, Any]
    data: xr.Dataset | None = None


def sweep(
    study: Callable[..., Plan],
    /,
    *,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **grid: Any,
) -> xr.Dataset:
    """Run `study(**point)` at every point of a grid, and stack the plans.

    The dataset has `status`, `objective`, `bound`, `gap`, `welfare`, `cost`, `investment_cost`,
    `built`, `seconds` and `error` at each point, and the variables of the plans' `data`. A point
    that raises has the status "failed", and one that Ctrl-C left undone has "cancelled".

    Args:
        study: Gives a `Plan`.
        workers: Threads. The default is one for each core.
        client: A Dask client, on whose workers the points run instead.
        progress: Whether to count the points on standard error. None means only on a screen.
        **grid: For each keyword of `study`, a list of its values, or a dict of them by label.
    """
    if not callable(study):
        raise CaseError(f"study must be a function that gives a plan, not {study!r:.60}.")
    if not grid:
        raise CaseError("There is nothing to sweep over. Give lists, as in carbon_price=[0, 25].")
    Options(progress=progress).checked(())
    axes = {name: _axis(name, values) for name, values in grid.items()}
    points = [
        dict(zip(axes, values, strict=True))
        for values in itertools.product(*(own for _, own in axes.values()))
    ]
    results = [_Result({"status": "cancelled"})] * len(points)
    with (
        Progress(progress) as shown,
        _running(study, points, workers, client) as (futures, finishing),
    ):
        try:
            shown.stage = f"0 of {len(points)} points"
            for count, future in enumerate(finishing(futures), 1):
                try:
                    results[futures[future]] = future.result()
                except Exception as error:  # A worker died, or the study could not be sent to it.
                    results[futures[future]] = _failure(error)
                shown.stage = f"{count} of {len(points)} points"
        except KeyboardInterrupt:
            warnings.warn("The sweep was interrupted. Its finished points are kept.", stacklevel=2)
    if failed := [result.fields["error"] for result in results if "error" in result.fields]:
        warnings.warn(
            f"{len(failed)} of {len(points)} points failed. The first: {failed[0]}", stacklevel=2
        )
    return _stacked(results, {name: labels for name, (labels, _) in axes.items()})


def _axis(name: str, values: Any) -> tuple[pd.Index, list[Any]]:
    """Its labels and its values. A value that is no number or text is labelled by its repr."""
    if isinstance(values, str | xr.Dataset | pd.DataFrame) or not np.iterable(values):
        raise CaseError(f"{name} must be a list of values, or a dict of them by label. Use [...].")
    given = list(values.values) if isinstance(values, xr.DataArray) else list(values)
    own = list(values.values()) if isinstance(values, Mapping) else given
    numeric = all(isinstance(label, Real | np.bool_) for label in given)
    labels = pd.Index(given) if numeric else pd.Index(list(map(str, given)), object)
    if labels.empty or labels.has_duplicates:
        raise CaseError(f"{name} needs values, each once. Label those that print alike in a dict.")
    return labels, own


@contextmanager
def _running(
    study: Callable[..., Plan], points: list[dict[str, Any]], workers: int | None, client: Any
) -> Iterator[tuple[dict[Any, int], Any]]:
    """Each point's future with its number, and the function that gives them as they finish."""
    count = worker_count(workers, client)
    if client is not None:
        import distributed

        futures = [client.submit(_Point(study, point), pure=False) for point in points]
        try:
            yield {future: k for k, future in enumerate(futures)}, distributed.as_completed
        finally:
            client.cancel(futures)
        return
    pool = ThreadPoolExecutor(count)
    with threadpool_limits(1, "blas"):
        try:
            yield (
                {pool.submit(_Point(study, point)): k for k, point in enumerate(points)},
                as_completed,
            )
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


class _Point:
    def __init__(self, study: Callable[..., Plan], point: dict[str, Any]) -> None:
        self._study, self._point = study, point

    def __call__(self) -> _Result:
        started = time.monotonic()
        try:
            if not isinstance(plan := self._study(**self._point), Plan):
                raise CaseError(f"The study gave {type(plan).__name__}. It must return a plan.")
        except Exception as error:
            result = _failure(error)
        else:
            fields = {name: getattr(plan, name) for name in ("status", *_NUMBERS)}
            result = _Result(fields | {"built": in_words(plan.built, plan.data)}, plan.data)
        result.fields["seconds"] = time.monotonic() - started
        return result


def _failure(error: Exception) -> _Result:
    return _Result({"status": "failed", "error": f"{type(error).__name__}: {error}"})


def _stacked(results: list[_Result], axes: dict[str, pd.Index]) -> xr.Dataset:
    """The plans' labels are joined, with NaN where a plan lacks one. An axis keeps its name, and
    anything of the plans' that has it too gets "plan_" in front.
    """
    shape, table = (
        [len(labels) for labels in axes.values()],
        pd.DataFrame([r.fields for r in results]),
    )
    columns = {
        name: table.get(name, pd.Series("", table.index)).fillna("").to_numpy(object)
        for name in ("status", "built", "error")
    }
    columns |= {
        name: table.get(name, pd.Series(np.nan, table.index)).to_numpy(float)
        for name in (*_NUMBERS, "seconds")
    }
    stacked = xr.Dataset(
        {name: ("_point", values) for name, values in columns.items()}, {"_point": table.index}
    )
    parts = [
        _stackable(r.data).expand_dims(_point=[k])
        for k, r in enumerate(results)
        if r.data is not None
    ]
    if parts:
        try:
            data = xr.concat(
                parts, "_point", data_vars="all", coords="minimal", compat="override", join="outer"
            )
            # The join sorts names, whose own order may mean something.
            names = {
                dim: pd.unique(np.concatenate([p[dim].values for p in parts if dim in p.dims]))
                for dim in data.dims
                if data[dim].dtype.kind in "OUT"
            }
            stacked = stacked.merge(data.reindex({**names, "_point": table.index}))
        except (TypeError, ValueError) as error:
            warnings.warn(
                f"The plans' labels do not go together, so their data is left out: {error}",
                stacklevel=3,
            )
    stacked = stacked.drop_vars("_point").rename(
        {name: f"plan_{name}" for name in axes if name in stacked.variables}
    )
    variables = {
        name: ((*axes, *own.dims[1:]), own.values.reshape(*shape, *own.shape[1:]), own.attrs)
        for name, own in stacked.transpose("_point", ...).items()
    }
    return xr.Dataset(
        variables, {**{name: labels.to_numpy() for name, labels in axes.items()}, **stacked.coords}
    )


def _stackable(data: xr.Dataset) -> xr.Dataset:
    """Without what has no labels to join by. Welfare by year makes way for its total."""
    data = data.drop_dims([dim for dim in data.dims if dim not in data.coords]).reset_coords(
        drop=True
    )
    return data[[name for name in data if data[name].dtype.kind == "f"]].rename(
        welfare="yearly_welfare"
    )
