"""The bundled stiff, algebraic and discrete plants, against optima that IPOPT found."""

import pytest
from kind_cases import KIND_CASES
from numpy.testing import assert_allclose

from optihold import plants


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", KIND_CASES)
def test_every_case_has_the_best_known_cost(name):
    problem = plants.load(name).problem
    for x0, cost, u0 in KIND_CASES[name]:
        best = problem.solve(x0)
        assert best.cost == pytest.approx(cost, rel=1e-6)
        assert_allclose(best.u[0], u0, rtol=1e-5, atol=1e-5)
    assert problem.replay(best).cost == pytest.approx(cost, rel=1e-6)
