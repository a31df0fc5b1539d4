"""Products and cones as linopy blocks, with what linopy cannot hold kept beside them."""

from typing import Any

import linopy
import numpy as np
import xarray as xr

from gridplan._errors import CaseError
from gridplan.bilevel._hierarchy import Hierarchy
from gridplan.bilevel.interface._origins import fresh_labels
from gridplan.solvers._compile import Expression, block_data, labelled_terms, register
from gridplan.solvers._labels import unused


def helper_variables(hierarchy: Hierarchy, name: str, exists: xr.DataArray) -> linopy.Variable:
    """Free variables on the coordinates of a mask, under this name or the nearest free one."""
    model, free = hierarchy.model, np.full(1, np.inf)
    name = unused(name, list(model.variables))
    data = block_data(exists.astype(int) - 1, lower=-free, upper=free)
    with fresh_labels(model):
        register(model, name, data)
    return model.variables[name]


def with_placeholder(
    hierarchy: Hierarchy, name: str, whole: linopy.QuadraticExpression
) -> tuple[linopy.LinearExpression, str]:
    """The expression with one variable in place of each element's products, and its name."""
    placeholder = helper_variables(hierarchy, f"{name}-products", xr.ones_like(whole.const, bool))
    terms = labelled_terms(whole)
    terms = terms.in_rows(placeholder.labels.values.ravel()[terms.row])
    hierarchy.products[placeholder.name] = terms[terms.first >= 0]
    factors = whole.data["vars"]
    single = factors.min("_factor") < 0
    data = {
        "coeffs": whole.coeffs.where(single, 0),
        "vars": factors.max("_factor").where(single, -1),
        "const": whole.const,
    }
    return linopy.LinearExpression(
        xr.Dataset(data), hierarchy.model
    ) + placeholder, placeholder.name


def cone_shapes(name: str, parts: list[Any], dim: str | None) -> list[xr.DataArray]:
    """For the limit and then each term, an array with the coordinates of its members."""
    shapes = [_shape(name, part) for part in parts]
    if len(parts) < 2:
        raise CaseError(f"Cone {name!r} needs terms.")
    if dim and (dim in shapes[0].dims or not any(dim in shape.dims for shape in shapes)):
        raise CaseError(
            f"Cone {name!r} needs terms that have the dimension {dim!r}, and a limit that does not."
        )
    try:
        aligned = xr.align(*(s.any(dim) if dim in s.dims else s for s in shapes), join="exact")
    except ValueError as error:
        raise CaseError(
            f"The terms and the limit of cone {name!r} differ in their labels: {error}"
        ) from None
    each = xr.broadcast(*aligned)[0]
    return [xr.broadcast(each, shape)[0].transpose(*each.dims, ...) for shape in shapes]


def _shape(name: str, part: Any) -> xr.DataArray:
    if isinstance(part, linopy.Variable):
        part = part.labels
    elif isinstance(part, Expression):
        part = part.const
    elif isinstance(part, np.ndarray | list) and np.ndim(part):
        raise CaseError(f"Cone {name!r} has an array without labels. Give it as a DataArray.")
    return xr.ones_like(xr.DataArray(part), bool).reset_coords(drop=True)
