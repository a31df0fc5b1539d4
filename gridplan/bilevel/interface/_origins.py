"""Telling a model's own variables from another's.

linopy gives a sum the model of its first term, and keeps only labels of the other terms. So the
variables of all bilevel models take their labels from one count, which starts above those of
ordinary linopy models.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import numpy as np
from linopy.constraints import ConstraintBase

from gridplan._errors import CaseError
from gridplan.solvers._compile import Expression, skip_labels

# Some of linopy's operations take memory for every label below the highest, so the count restarts.
_FIRST, _LAST = 2**23, 2**26
_lock, _next = threading.RLock(), _FIRST


@contextmanager
def fresh_labels(model: linopy.Model) -> Iterator[None]:
    global _next
    with _lock:
        skip_labels(model, max(0, _next - model.shape[1]))
        before = model.shape[1]
        try:
            yield
        finally:
            _next += model.shape[1] - before
            _next = _next if _next < _LAST else _FIRST


def require_own(label: str, part: Any, model: linopy.Model) -> None:
    if isinstance(part, linopy.Variable):
        labels = part.labels.values
    elif isinstance(part, Expression | ConstraintBase):
        labels = part.vars.values
    else:
        return
    edges = np.ravel([variable.range for _, variable in model.variables.items()])
    inside = np.searchsorted(edges, labels[labels >= 0], side="right") % 2 == 1
    if part.model is not model or not inside.all():
        raise CaseError(
            f"{label} uses a variable of another model, or one that was removed. "
            "Take this model's own from its `variables`, by name."
        )
