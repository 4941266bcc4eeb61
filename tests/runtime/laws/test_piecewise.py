"""The piecewise family, on made-up branches whose border is known in closed form."""

import ctypes
import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from law_examples import example_law, states_about
from places import FIXTURES
from scipy.spatial import KDTree

from optihold import load_law
from optihold.runtime.laws.families.fit_data import Frame, Optima
from optihold.runtime.laws.families.piecewise.family import Piecewise
from optihold.runtime.laws.families.piecewise.monomials import monomials
from optihold.runtime.laws.families.piecewise.tree import Tree
from optihold.runtime.laws.json_values import plain

FRAME = Frame(np.eye(2), -np.ones(2), np.ones(2))


def saving(y):
    """By how much the outer branch is cheaper. Its border is the curve |a| = 0.5 + 0.2 cos 3b."""
    return abs(y[:, 0]) - 0.5 - 0.2 * np.cos(3 * y[:, 1])


def optimum(y):
    """An odd law that jumps by about one, and its gradient."""
    (a, b), outer = y.T, saving(y) > 0
    u = np.where(outer, np.sign(a) + np.sin(2 * b), a**2 * np.sin(b))
    slopes = np.where(outer, [0 * a, 2 * np.cos(2 * b)], [2 * a * np.sin(b), a**2 * np.cos(b)])
    return u[:, None], slopes.T[:, None]


def nodes_at(y):
    (a, b), outer, count = y.T, saving(y) > 0, len(y)
    hessian = np.tile(4 * np.eye(2), (count, 1, 1))
    hessian[:, 1, 1] -= outer * 1.8 * np.cos(3 * b)
    return Optima(
        y,
        *optimum(y),
        side=np.zeros((count, 1)),
        cost=2 * (a**2 + b**2) - outer * saving(y),
        costate=4 * y - (outer * np.array([np.sign(a), 0.6 * np.sin(3 * b)])).T,
        hessian=hessian,
        weight=np.ones(count),
        curvature=np.ones((count, 1)),
        rival=np.zeros(count, dtype=bool),
    )


def square(count, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, 2))


@pytest.mark.parametrize("mirror", [(0, 0), (0.3, 1)])
def test_a_curved_border_is_found_far_more_finely_than_the_nodes_lie(mirror):
    nodes = nodes_at(np.vstack([square(750), -square(750)]))
    tree = Tree(nodes, 900, np.array(mirror, dtype=float))
    tree.grow(900)
    fitted, y = Piecewise.of(tree, FRAME), 0.95 * square(20_000, seed=1)
    errors, nearest = abs(fitted(y) - optimum(y)[0]), nodes.y[KDTree(nodes.y).query(y)[1]]
    assert np.mean(errors > 0.03) < np.mean(saving(y) * saving(nearest) < 0) / 4
    assert np.quantile(errors, 0.99) < 0.02
    assert 700 < fitted.size == tree.numbers <= 900
    assert fitted(np.zeros(2)) == 0
    assert abs(fitted(1e-9 * np.eye(2))).max() < 1e-16
    assert np.array_equal(fitted(-y), -fitted(y)) == any(mirror)


def test_new_nodes_mend_only_the_cells_that_they_fault():
    y = square(1500)
    hidden = (saving(y) > 0) & (y[:, 0] > 0)
    tree = Tree(nodes_at(y[~hidden]), 900, np.zeros(2))
    tree.grow(500)
    before = Piecewise.of(tree, FRAME)
    tree.update(nodes_at(y), 900, 0.01)
    after = Piecewise.of(tree, FRAME)
    errors = [np.median(abs(it(y) - optimum(y)[0])[hidden]) for it in (before, after)]
    assert errors[0] > 0.3 > 0.03 > errors[1]
    cells = before._cells(y)
    untouched = ~np.isin(cells, cells[hidden])
    assert untouched.mean() > 0.3
    assert np.array_equal(after(y[untouched]), before(y[untouched]))


def test_a_border_where_values_only_touch_is_found_by_the_inputs():
    """As at a bound: the law has a kink, and the outer piece's V is the higher on both sides."""

    def nodes_of(y):
        beyond, count = (y[:, 0] - 0.4).clip(0), len(y)
        across = np.array([1.0, 0]) * (beyond > 0)[:, None]
        return replace(
            nodes_at(y),
            values=3 * beyond[:, None],
            gradients=3 * across[:, None],
            cost=2 * np.sum(y**2, axis=1) + 3 * beyond**2,
            costate=4 * y + 6 * beyond[:, None] * across,
            hessian=4 * np.eye(2) + 6 * across[:, None] * across[..., None],
            weight=np.full(count, 0.01),
        )

    tree, fresh = Tree(nodes_of(square(400)), 60, np.zeros(2)), nodes_of(square(5000, seed=1))
    before = Piecewise.of(tree, FRAME)
    tree.mend(0)
    after = Piecewise.of(tree, FRAME)
    errors = [abs(it(fresh.y) - fresh.values).max() for it in (before, after)]
    assert errors[1] < min(0.06, errors[0] / 2)
    assert after.size == before.size
    assert abs(after(1e-9 * np.eye(2))).max() < 1e-16


def test_rivals_on_a_branch_without_a_piece_do_not_bend_the_law():
    nodes = nodes_at(0.25 * square(330))
    rival = nodes.y[:, 0] > 0.2

    def error(marked):
        given = replace(nodes, rival=marked, values=nodes.values + rival[:, None])
        fitted = Piecewise.of(Tree(given, 19, np.zeros(2)), FRAME)
        return abs(fitted(nodes.y) - nodes.values)[~rival].max()

    assert error(rival) < error(np.zeros_like(rival)) / 3


def test_a_tree_keeps_to_a_room_of_one_piece():
    tree = Tree(nodes_at(square(300)), 19, np.zeros(2))
    tree.grow(19)
    assert Piecewise.of(tree, FRAME).size == 19


@settings(max_examples=15)
@given(n=st.integers(1, 4), degree=st.integers(2, 4), seed=st.integers(0, 999))
def test_monomials_change_coordinates_and_differentiate(n, degree, seed):
    basis, random = monomials(n, degree), np.random.default_rng(seed)
    y, matrix, step = random.normal(size=(1, n)), random.normal(size=(n, n)), 1e-5 * np.eye(n)
    np.testing.assert_allclose(
        basis.values(y) @ basis.substitution(matrix), basis.values(y @ matrix), atol=1e-9
    )

    def derivatives(order, at):
        maps = basis.derivatives[order]
        return (basis.values(at)[:, : maps.shape[1]] @ maps).transpose(1, 0, 2)

    for order in (1, 2):
        change = (derivatives(order - 1, y + step) - derivatives(order - 1, y - step)) / 2e-5
        np.testing.assert_allclose(derivatives(order, y).ravel(), change.ravel(), atol=1e-6)


def chain(cells):
    """A law of so many slabs, each of one piece, with no mirror."""
    law, random = example_law("piecewise"), np.random.default_rng(0)
    cuts = np.arange(cells - 1)
    onward = np.where(cuts == cells - 2, 2 * cells - 2, cuts + 1)
    return replace(
        law,
        correction=replace(
            law.correction,
            mirror=np.zeros(3),
            planes=np.column_stack([np.tile([1.0, 0, 0], (cells - 1, 1)), cuts / cells - 0.5]),
            children=np.column_stack([cells - 1 + cuts, onward]),
            centres=random.normal(size=(cells, 3)),
            reach=np.ones((cells, 3)),
            first=np.arange(cells + 1),
            laws=random.normal(size=(cells, 10, 2)),
            gates=np.zeros((0, 20)),
        ),
    )


@pytest.mark.parametrize("cells", [1, 200])
def test_one_cell_and_more_than_a_byte_counts_are_stored_and_exported(cells, tmp_path):
    law = load_law(chain(cells).save(tmp_path / "law.json"))
    source, library = law.export_c(tmp_path)[1], tmp_path / "law.so"
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, source, "-o", library], check=True)
    x, u = states_about(law), np.zeros((300, 2))
    for state, result in zip(x, u, strict=True):
        ctypes.CDLL(str(library)).law(state.ctypes, result.ctypes)
    np.testing.assert_allclose(u, chain(cells)(x), atol=1e-11)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"children": [[2, 0], [3, 4]]}, "not a tree"),
        ({"children": [[2, 3], [1, 4]]}, "not a tree"),
        ({"children": [[2, 1], [3, 5]]}, "not a tree"),
        ({"first": [0, 2, 2, 6]}, "share out"),
        ({"first": [0, 2, 3, 7]}, "share out"),
        ({"first": [0, 1.5, 3, 6]}, "share out"),
        ({"reach": -np.ones((3, 3))}, "negative"),
        ({"gate_degree": 2}, "gates has shape"),
        ({"law_degree": 10**6}, "limit"),
    ],
)
def test_tables_that_would_loop_or_overrun_are_refused(damage, message):
    correction = example_law("piecewise").correction
    with pytest.raises(ValueError, match=message):
        Piecewise.decode(plain(correction.encode() | damage), correction.frame, 3, 2)


def test_a_stored_law_keeps_its_meaning():
    law = load_law(FIXTURES / "law-v2-piecewise.json")
    expected = json.loads((FIXTURES / "law-v2-piecewise-expected.json").read_text())
    assert len(law.correction.gates) > 0
    np.testing.assert_allclose(law(expected["x"]), expected["u"], rtol=1e-12, atol=1e-12)
