"""Laws that take earlier inputs and parameters, and know their limits."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from law_examples import arguments_about, example_law, limited_law

from optihold.errors import InputError

LIMITED, SCHEDULED = limited_law(), limited_law(scheduled=True)


def test_a_scheduled_law_is_its_formula():
    law = replace(SCHEDULED, state_lower=None, state_upper=None)
    x, previous, (a, b) = law.x_eq + 0.1, law.u_eq + np.array([[0.2, 0], [0.1, 0.3]]), (0.5, -0.8)
    terms = np.array([1, a, (2 * a**2 - 1) * b, 4 * b**3 - 3 * b])
    x_eq, u_eq = np.split(terms @ law.schedule.equilibrium.coefficients, [3])
    K, S = (terms @ series.coefficients for series in (law.schedule.K, law.schedule.S))
    z = np.append(x - x_eq, previous - u_eq)
    given, both = {"a": 2.5, sp.Symbol("b"): -0.9}, np.append(z, [a, b])
    free = u_eq - K.reshape(2, 7) @ z + law.correction(both)
    assert law(x, previous, given)[1] == pytest.approx(free[1], rel=1e-13)
    value = z @ S.reshape(7, 7) @ z + law.value_correction(both)[0]
    assert law.value(x, previous, given) == pytest.approx(max(value, 0), rel=1e-12)
    np.testing.assert_allclose(np.concatenate(law.equilibrium(given)), [*x_eq, *u_eq])
    np.testing.assert_allclose(law(x, None, given), law(x, [u_eq, u_eq], [2.5, -0.9]))
    assert np.array_equal(law(x), law(x, parameters={"a": 2, "c": 5}))


@pytest.mark.parametrize("law", [LIMITED, SCHEDULED, limited_law(memory=0, scheduled=True)])
@pytest.mark.parametrize("method", ["__call__", "value", "feasible", "contains"])
def test_batches_agree_with_single_calls(law, method):
    x, previous, parameters = arguments_about(law, 40, spread=1.3)
    function = getattr(law, method)
    singly = [
        function(x[i], previous[i], {name: values[i] for name, values in parameters.items()})
        for i in range(40)
    ]
    assert len(np.unique(singly)) > 1
    np.testing.assert_allclose(function(x, previous, parameters), singly, atol=1e-12)
    assert len(function(x[:0], previous[:0])) == 0


def test_rate_bounds_hold_and_input_bounds_win():
    law = LIMITED
    x, previous, _ = arguments_about(law, spread=1.1)
    change = law(x, previous)[:, 0] - previous[:, -1, 0]
    assert (change.min(), change.max()) == pytest.approx((-0.3, 0.1))
    assert law(law.x_eq, law.u_eq + 9)[0] == law.upper[0]
    assert law(law.x_eq, law.u_eq - 9)[0] == law.lower[0]
    assert np.array_equal(law(law.x_eq), law.u_eq)


def test_earlier_inputs_come_in_any_clear_shape():
    x, previous, _ = arguments_about(LIMITED, 5)
    one, history = previous[0, 0], previous[:, 0]
    assert np.array_equal(LIMITED(x[0], history), LIMITED(x[0], history[-2:].ravel()))
    assert np.array_equal(LIMITED(x, one), LIMITED(x, [one, one]))
    assert np.array_equal(LIMITED(x, previous), LIMITED(x, previous.reshape(5, 4)))
    short = limited_law(m=1, memory=1)
    for each in (history[:, 0], history[:, :1]):
        assert np.array_equal(short(x, each), short(x, history[:, :1, None]))
    plain = example_law("rbf")
    assert np.array_equal(plain(x, history), plain(x))
    for wrong in (history, previous[:4], np.zeros((2, 3)), np.zeros(3), np.zeros((0, 2))):
        with pytest.raises(InputError, match=r"previous has shape.*\(5, 2, 2\)"):
            LIMITED(x, wrong)


def test_parameters_are_not_taken_for_earlier_inputs():
    law = limited_law(n=1, m=1, memory=0, scheduled=True)
    with pytest.raises(InputError, match="as parameters="):
        law([0.1], [2.0, 0.0])
    assert law([0.1], parameters={"a": 3 + 3e-7}) == law([0.1], parameters={"a": 3})


@pytest.mark.parametrize(
    ("law", "parameters", "words"),
    [
        (SCHEDULED, {"d": 1}, "no parameter 'd'. It is scheduled on a, b"),
        (SCHEDULED, {"c": 1}, "designed for c = 5 alone"),
        (SCHEDULED, {"a": 3.001}, r"a is 3.001, outside the range \[1, 3\]"),
        (SCHEDULED, {"a": np.nan}, "finite"),
        (SCHEDULED, {"a": [1, 2]}, "Pass one number"),
        (SCHEDULED, [1, 2, 3], "parameters has shape"),
        (LIMITED, {"a": 1}, "It has no schedule"),
        (example_law("rbf"), {"a": 1}, "no parameter 'a'"),
    ],
)
def test_bad_parameters_are_refused(law, parameters, words):
    for function in (law, law.value, law.feasible):
        with pytest.raises(InputError, match=words):
            function(law.x_eq, parameters=parameters)


def test_the_region_includes_the_ranges_and_the_input_bounds():
    law = SCHEDULED
    assert law.contains(law.x_eq, law.u_eq, {"a": 3})
    assert not law.contains(law.x_eq, parameters={"a": 3.1})
    assert not law.contains(law.x_eq, law.u_eq + 1)


def test_feasible_needs_the_state_bounds_and_the_learnt_sign():
    x, previous, _ = arguments_about(LIMITED, spread=0.7)
    z = np.hstack([x - LIMITED.x_eq, (previous - LIMITED.u_eq).reshape(-1, 4)])
    expected = 0.2 + LIMITED.feasibility.function(z)[:, 0] >= 0
    assert 0 < expected.mean() < 1
    assert np.array_equal(LIMITED.feasible(x, previous), expected)
    bounded = replace(LIMITED, feasibility=None)
    shifts = [[0.89, 0, 0], [0.91, 0, 0], [0, 0, -1], [0, 0, 20 * np.pi]]
    assert bounded.feasible(bounded.x_eq + shifts).tolist() == [True, False, True, True]
    narrow = replace(bounded, state_upper=bounded.x_eq + 1)
    assert not narrow.feasible(narrow.x_eq + np.array([0, 0, -1]))
    assert example_law("rbf").feasible([9, 9, 9])


def test_an_angle_takes_the_turn_that_its_bounds_allow():
    unwrapped, x = replace(LIMITED, periods=np.zeros(3)), LIMITED.x_eq + np.array([0, 0, 4])
    np.testing.assert_allclose(LIMITED(x - np.array([0, 0, 2 * np.pi])), unwrapped(x))


@pytest.mark.parametrize("scheduled", [False, True])
def test_the_law_in_sympy_equals_the_law(scheduled):
    law = limited_law(n=1, m=1, scheduled=True) if scheduled else limited_law(n=1)
    law = law if scheduled else replace(law, state_upper=law.x_eq + 5)
    x, previous, named = arguments_about(law, 20, 1.5)
    x *= 4
    symbols = sp.symbols(["x0", f"u:{law.m}_prev2", f"u:{law.m}_prev1", *named])
    function = sp.lambdify([sp.flatten(symbols)], list(law.to_sympy(clamp=True)), "math", cse=True)
    rows = np.column_stack([x, previous.reshape(20, -1), *named.values()])
    np.testing.assert_allclose([*map(function, rows.tolist())], law(x, previous, named), atol=1e-10)


def test_sympy_takes_the_callers_own_symbols_and_numbers():
    law = replace(limited_law(n=1, m=1, memory=1, scheduled=True), periods=np.zeros(1))
    q, r, s = sp.symbols("q r s")
    assert law.to_sympy([q], [r], {"a": s, "b": -0.2}).free_symbols == {q, r, s}
    with pytest.raises(InputError, match="outside the range"):
        law.to_sympy(parameters={"b": 1})
    with pytest.raises(InputError, match=r"previous has 2 entries.*u0_prev1"):
        law.to_sympy(previous=[q, r])
