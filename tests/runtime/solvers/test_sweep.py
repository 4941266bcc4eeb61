"""The quick part of the sweep; `python -m benchmarks sweep` runs all of it."""

import pytest
import sweep


def missed(figures):
    figures = list(figures)
    assert figures
    return [figure for figure in figures if not figure.holds]


@pytest.mark.parametrize("check", sweep.CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("name", ["upright_cost", "oven"])
def test_every_check_holds(name, check):
    assert not missed(check(sweep.load(name)))


@pytest.mark.parametrize("check", [sweep.closed_loop, sweep.near_rest, sweep.edges])
@pytest.mark.parametrize("name", ["orbit", "reactor_bounded", "pvtol"])
def test_loops_come_to_rest_in_si_units(name, check):
    assert not missed(check(sweep.load(name)))


def test_another_process_gives_the_same_results(tmp_path):
    assert not missed(sweep.stored(sweep.load("oven"), tmp_path))
