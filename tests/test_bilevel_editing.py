"""A model means what it prints, however it was edited."""

import copy
import pickle

import pandas as pd
import pytest
from bilevel_problems import design_example

import gridplan as gp


@pytest.fixture
def parts():
    m = design_example()
    return m, m.followers["market"], m.variables["x"], m.variables["y"]


def test_a_constraint_can_move_to_the_leader(parts):
    m, market, x, y = parts
    market.add_constraints(y >= 50, name="floor")
    price = market.dual("floor")
    m.leader.add_objective(1 * x, overwrite=True)
    assert m.solve().objective == pytest.approx(0)
    m.constraints.remove("floor")
    m.leader.add_constraints(y >= 50, name="floor")
    assert m.solve().objective == pytest.approx(1.5)
    with pytest.raises(gp.CaseError, match="removed"):
        m.leader.add_objective(price, overwrite=True)


def test_products_follow_an_edit_of_their_row(parts):
    m, market, _, y = parts
    two = m.leader.add_variables(2, 2, integer=True, name="two")
    row = market.add_constraints(two * y, ">=", 12, name="floor")
    m.leader.add_objective(1 * y, overwrite=True)
    found = [m.solve().objective]
    for lhs in (3 * row.lhs, 1 * y):
        row.update(lhs=lhs)
        found.append(m.solve().objective)
    assert found == pytest.approx([6, 2, 12])


def test_a_cone_leaves_nothing_behind(parts):
    m, market, x, y = parts
    before = set(m.variables), set(m.constraints), repr(m)
    vector = m.leader.add_variables(3, 3, [pd.RangeIndex(1, name="i")], name="vector")
    m.leader.add_cones([y, vector.at[0]], 5, name="rim")
    assert m.solve().objective == pytest.approx(5.04)
    m.constraints.remove("rim")
    m.variables.remove("vector")
    with pytest.raises(gp.CaseError, match="another model"):
        market.add_cones([x * y, design_example().variables["x"]], 5, name="rim")
    assert (set(m.variables), set(m.constraints), repr(m)) == before
    assert m.solve().objective == pytest.approx(102)


def test_copies_of_models_and_results_work(parts):
    m, market, x, y = parts
    result = m.solve()
    for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert (twin.value(x + y), twin.value(y.at[()])) == pytest.approx((102, 100))
    assert pickle.loads(pickle.dumps(m)).solve().objective == pytest.approx(102)
    with pytest.raises(gp.CaseError, match="added later"):
        result.value(market.add_variables(name="late"))
