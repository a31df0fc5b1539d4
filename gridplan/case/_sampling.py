"""More samples from a short history, after Appendix H of Xia, Zhou, Savelli and Morstyn (2025)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from gridplan._errors import CaseError, known_keywords, require_count
from gridplan.case._forecast_errors import labelled
from gridplan.solvers._arrays import Array

_GRID = 1024


@known_keywords
def sample_errors(
    history: pd.DataFrame | xr.DataArray, samples: int, seed: int = 0
) -> pd.DataFrame | xr.DataArray:
    """Draw forecast errors that resemble a history, in the form `add_forecast_errors` takes.

    Each unit and period keeps its own distribution, smoothed by a Gaussian kernel with Scott's
    bandwidth. A Gaussian copula keeps their dependence. A table of samples by unit gives a table,
    and anything with more dimensions a DataArray.
    """
    require_count("samples", samples)
    require_count("seed", seed, least=0)
    known = labelled(history)
    if len(known) < 2:
        raise CaseError("The history has a single sample. Give at least two.")
    past = known.values.reshape(len(known), -1)
    scores = ndtri(rankdata(past, axis=0) / (len(past) + 1))
    scores -= scores.mean(axis=0)
    scores /= np.linalg.norm(scores, axis=0).clip(min=1e-12)
    # These have the scores' correlation, even with more columns than samples.
    mixing = np.linalg.qr(scores, mode="r")
    levels = ndtr(np.random.default_rng(seed).standard_normal((samples, len(mixing))) @ mixing)
    drawn = np.column_stack(list(map(_quantiles, past.T, levels.T)))
    coords = {name: c for name, c in known.coords.items() if "sample" not in c.dims}
    result = xr.DataArray(
        drawn.reshape(samples, *known.shape[1:]), {"sample": range(samples), **coords}, known.dims
    )
    plain = known.ndim == 2 and not isinstance(history, xr.DataArray)
    return result.to_pandas() if plain else result


def _quantiles(past: Array, levels: Array) -> Array:
    if np.ptp(past) == 0:
        return np.full(len(levels), past[0])
    width = past.std(ddof=1) * len(past) ** -0.2
    grid = np.linspace(past.min() - 5 * width, past.max() + 5 * width, _GRID)
    return np.interp(levels, ndtr((grid[:, None] - past) / width).mean(axis=1), grid)
