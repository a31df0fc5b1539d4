"""Messages that say where in a case a rule is broken, and how to mend it."""

from collections.abc import Iterator

import numpy as np

from gridplan._errors import suggestion
from gridplan.case._inputs import Inputs, on_axes
from gridplan.case._schema import SCHEMA, TIME
from gridplan.solvers._arrays import Array


def place(inputs: Inputs, owner: str, mask: Array) -> str:
    """The first place where a mask holds, as " at unit 'a', period 3", and how many others."""
    mask = on_axes(np.asarray(mask.any(axis=0)) if mask.ndim > 4 else mask)
    first = np.argwhere(mask)[0]
    parts = [] if owner in ("", *TIME) else [f"{owner} {str(inputs.index[owner][first[3]])!r}"]
    for axis, dimension in enumerate(TIME):
        if mask.shape[axis] > 1:
            parts.append(f"{dimension} {inputs.index[dimension][first[axis]]}")
    others = f" (and {mask.sum() - 1} more)" if mask.sum() > 1 else ""
    return f" at {', '.join(parts)}{others}" if parts else ""


def rule(inputs: Inputs, owner: str, broken: Array, fault: str, mend: str) -> Iterator[str]:
    if broken.any():
        yield f"{fault}{place(inputs, owner, broken)}. {mend}"


def unused(inputs: Inputs, names: str, where: Array, what: str) -> Iterator[str]:
    """Parameters that would have no effect on these assets must be left at their defaults."""
    for name in (name for name in names.split() if name in inputs.given):
        parameter, values = SCHEMA[name], inputs[name]
        differs = ~np.isnan(values) if parameter.nullable else values != parameter.default
        fault = f"{name} does not apply to {what}, but is set"
        yield from rule(inputs, parameter.owner, differs & where, fault, "Leave it out there.")


def references(
    inputs: Inputs, name: str, dimension: str, where: Array | bool = True
) -> Iterator[str]:
    unknown = (inputs.positions(dimension, inputs[name]) < 0) & where
    if unknown.any():
        first = str(inputs[name][unknown][0])
        mend = suggestion(first, inputs.index[dimension])
        fault = f"{name} names the unknown {dimension} {first!r}"
        yield from rule(inputs, SCHEMA[name].owner, unknown, fault, mend)
