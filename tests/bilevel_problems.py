"""Small bilevel problems as plain numbers, and their optima by a route that shares no code.

The leader minimises ``cx.x + cy.y + const`` and the follower ``cy.y + y'Qyy y/2 + x'Qxy y``. Rows
are ``A_x x + A_y y <= b``, and None is infinite. The numbers in textbook.json are from BASBLib
(CC0) and from BilevelJuMP.jl's tests (MIT); each names its source.
"""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linprog

import gridplan as gp

TEXTBOOK = json.loads(Path(__file__).with_name("textbook.json").read_text("utf-8"))


def design_example():
    """The optimum is 102, with a dual of -100. A smaller bound on that dual leaves only 1."""
    m = gp.Bilevel()
    x = m.leader.add_variables(lower=0, upper=2, name="x")
    market = m.add_follower("market")
    y = market.add_variables(lower=0, name="y")
    market.add_constraints(x - 0.01 * y <= 1, name="limit")
    market.add_objective(1 * y, sense="min")
    market.dual("limit")
    m.leader.add_objective(x + y, sense="max")
    return m


def limits(bounds):
    pairs = np.array(bounds, float).reshape(-1, 2)
    return np.nan_to_num(pairs[:, 0], nan=-np.inf, neginf=-np.inf), np.nan_to_num(
        pairs[:, 1], nan=np.inf, posinf=np.inf
    )


def matrices(level, nx, ny):
    b = np.array(level["b"], float)
    return np.reshape(level["A_x"], (len(b), nx)), np.reshape(level["A_y"], (len(b), ny)), b


def model_of(problem, *, flip_leader=False, flip_follower=False, bounds_as_rows=False, factors=1.0):
    """``factors`` multiply the rows of both levels in turn."""
    m, upper, lower = gp.Bilevel(), problem["upper"], problem["lower"]
    nx, ny = len(problem["x_bounds"]), len(problem["y_bounds"])
    i, j = pd.RangeIndex(nx, name="i"), pd.RangeIndex(ny, name="j")
    follower = m.add_follower("follower")
    low, high = (xr.DataArray(limit, [j]) for limit in limits(problem["y_bounds"]))
    if bounds_as_rows:
        y = follower.add_variables(coords=[j], name="y")
        follower.add_constraints(y >= low, name="floor")
        follower.add_constraints(y <= high, name="ceiling")
    else:
        y = follower.add_variables(low, high, name="y")
    goal, cost = (y * xr.DataArray(level["cy"], [j]) for level in (upper, lower))
    goal, cost = goal.sum() + upper["const"], cost.sum()
    if np.any(lower["Qyy"]):
        other = pd.RangeIndex(ny, name="k")
        half = xr.DataArray(np.array(lower["Qyy"]) / 2, [other, j])
        cost = ((y * half).sum("j").rename(k="j") * y).sum() + cost
    if nx:
        bounds = (xr.DataArray(limit, [i]) for limit in limits(problem["x_bounds"]))
        x = m.leader.add_variables(*bounds, name="x", integer=problem.get("integer", False))
        goal += (x * xr.DataArray(upper["cx"], [i])).sum()
        if np.any(lower["Qxy"]):
            cost = ((x * xr.DataArray(lower["Qxy"], [i, j])).sum("i") * y).sum() + cost
    for author, level, name in ((m.leader, upper, "upper"), (follower, lower, "lower")):
        on_x, on_y, b = matrices(level, nx, ny)
        if len(b):
            rows, scale = pd.RangeIndex(len(b), name=f"{name}_row"), np.resize(factors, (len(b), 1))
            left = (y * xr.DataArray(scale * on_y, [rows, j])).sum("j")
            if nx:
                left += (x * xr.DataArray(scale * on_x, [rows, i])).sum("i")
            author.add_constraints(left <= xr.DataArray(scale[:, 0] * b, [rows]), name=name)
    if "cd" in upper:
        sign = -1 if flip_follower else 1
        weights = sign * np.resize(factors, len(upper["cd"])) * upper["cd"]
        goal += (follower.dual("lower") * xr.DataArray(weights, dims="lower_row")).sum()
    follower.add_objective(
        -cost if flip_follower else cost, sense="max" if flip_follower else "min"
    )
    m.leader.add_objective(-goal if flip_leader else goal, sense="max" if flip_leader else "min")
    return m


def random_problem(seed, *, quadratic, integer, priced=False):
    """Whole numbers, so that ties and degenerate corners are common."""
    rng = np.random.default_rng(seed)
    nx, ny, rows, coupling = (
        rng.integers(1, 3),
        rng.integers(1, 4),
        rng.integers(1, 4),
        rng.integers(0, 2),
    )

    def whole(*shape, size=3):
        return rng.integers(-size, size + 1, shape)

    root = whole(rng.integers(1, ny + 1), ny, size=2) * quadratic
    problem = {
        "integer": integer,
        "x_bounds": [[int(rng.integers(-1, 1)), int(rng.integers(1, 4))] for _ in range(nx)],
        "y_bounds": [[int(rng.integers(-2, 1)), int(rng.integers(2, 7))] for _ in range(ny)],
        "upper": {
            "cx": whole(nx),
            "cy": whole(ny, size=5),
            "const": int(rng.integers(-9, 9)),
            "A_x": whole(coupling, nx),
            "A_y": whole(coupling, ny),
            "b": 2 + whole(coupling),
        },
        "lower": {
            "cy": whole(ny),
            "Qyy": root.T @ root,
            "Qxy": whole(nx, ny, size=2) * rng.integers(0, 2),
            "A_x": whole(rows, nx),
            "A_y": whole(rows, ny),
            "b": 2 + whole(rows),
        },
    }
    if priced:
        problem["upper"]["cd"] = whole(rows, size=2) * problem["lower"]["A_y"].any(axis=1)
    return problem


def brute_force(problem):
    """The best of one linear program for each set of binding limits, or infinity.

    ``upper["cd"]`` may give the leader a cost on the duals of the follower's rows.
    """
    upper, lower = problem["upper"], problem["lower"]
    nx, ny = len(problem["x_bounds"]), len(problem["y_bounds"])
    (on_x, on_y, b), (lead_x, lead_y, lead_b) = matrices(lower, nx, ny), matrices(upper, nx, ny)
    low, high = limits(problem["y_bounds"])
    on_x = np.vstack([on_x, np.zeros((2 * ny, nx))])
    on_y, limit = np.vstack([on_y, -np.eye(ny), np.eye(ny)]), np.r_[b, -low, high]
    count, finite = len(limit), np.isfinite(limit)
    primal = np.c_[on_x, on_y, np.zeros((count, count))]
    stationarity = np.c_[np.reshape(lower["Qxy"], (nx, ny)).T, lower["Qyy"], on_y.T]
    leading = np.c_[lead_x, lead_y, np.zeros((len(lead_b), count))]
    costs = np.r_[upper["cx"], upper["cy"], -np.array(upper.get("cd", 0 * b)), np.zeros(2 * ny)]
    best = np.inf
    for rows in itertools.product([False, True], repeat=len(b)):
        for ends in itertools.product(range(3), repeat=ny):
            tight = np.r_[rows, np.equal(ends, 1), np.equal(ends, 2)].astype(bool)
            if (tight & ~finite).any():
                continue
            found = linprog(
                costs,
                np.vstack([primal[finite], leading]),
                np.r_[limit[finite], lead_b],
                np.vstack([primal[tight], stationarity]),
                np.r_[limit[tight], -np.array(lower["cy"])],
                [
                    *problem["x_bounds"],
                    *[(None, None)] * ny,
                    *((0, None if t else 0) for t in tight),
                ],
                integrality=np.arange(len(costs)) < nx * problem["integer"],
                options={"presolve": False},
            )
            if found.status in (0, 3):
                best = min(best, found.fun + upper["const"] if found.status == 0 else -np.inf)
    return best
