"""A validation's evidence, against closed forms and simulations of a double integrator."""

import ctypes
import json
import math
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import sympy as sp
from scipy import linalg, stats

import optihold as oh
from optihold.runtime.design.validation import confidence
from optihold.runtime.design.validation.compiled import Loops, Stopping, compile_laws
from optihold.runtime.laws.law import lqr_law
from optihold.runtime.laws.validation import share

pytestmark = pytest.mark.filterwarnings("ignore:The budget, effort")

x, v, u, gain, load, rest = sp.symbols("x v u gain load rest")
PLANT = oh.Plant(
    [x, v],
    [u],
    [v, gain * (u + 1) - load],
    parameters={gain: 1, load: 1, rest: 0},
    equilibrium=([rest, 0], [load / gain - 1]),
)
H = 0.25
A, B = np.array([[1, H], [0, 1]]), np.array([[H * H / 2], [H]])
FREE = oh.Problem(PLANT, Q=1, R=1, h=H, steps=2)
WALLED = FREE.replace(state_bounds=([None, -1], [None, None]), input_bounds=(-1, 1))
DELAYED = WALLED.replace(delay=1.5 * H, rate_weight=0.3, rate_bounds=(-0.5, 0.5))
BOX = oh.Box([-1, -1], [1, 1])
WALL_BOX = oh.Box([0, -1.3], [3, 0])
QUICK = {"starts": 2000, "solves": 48, "effort": 0.05, "method": "multiple-shooting"}


def linear_law(problem, region, **changes):
    return replace(lqr_law(problem.sampled), region=region, **changes)


def linear_cost(K):
    """The matrix of the cost of u = -K x on the free problem."""
    return linalg.solve_discrete_lyapunov((A - B @ K).T, H * (np.eye(2) + K.T @ K))


@pytest.fixture(scope="module")
def detuned():
    law = linear_law(FREE, BOX, K=FREE.lqr.K * [1.5, 0.8])
    return replace(law, validation=FREE.validate(law, **QUICK | {"solves": 200, "effort": 0.2}))


@pytest.fixture(scope="module")
def walled():
    law = linear_law(WALLED, WALL_BOX)
    return replace(law, validation=WALLED.validate(law, **QUICK | {"solves": 150, "effort": 0.3}))


@pytest.mark.parametrize(
    "problem",
    [FREE, WALLED, DELAYED, DELAYED.replace(delay=2 * H, intersample=True)],
    ids=["free", "walled", "lag", "whole periods"],
)
def test_a_compiled_loop_is_the_simulated_one(problem):
    law, starts = lqr_law(problem.sampled), np.array([[3.0, -0.2], [-1.0, 0.5]])
    (compiled,) = compile_laws(problem.kernels, law)
    loops = Loops(compiled, problem.sampled, 2, np.empty(0), 1)
    found = loops.run(starts, Stopping(10_000, 1e-9, 50), records=12)
    for row, start in enumerate(starts):
        run = problem.simulate(law, start)
        assert found.cost[row] == pytest.approx(run.cost, rel=1e-6)
        np.testing.assert_allclose(found.paths[row, :, :2], run.x[:12], atol=1e-9)


def test_excess_costs_their_bound_and_the_worst_start_are_the_closed_forms(detuned):
    validation, ours, best = detuned.validation, linear_cost(detuned.K), FREE.lqr.S

    def excess(rows):
        return ((rows @ ours) * rows).sum(axis=1) / ((rows @ best) * rows).sum(axis=1) - 1

    np.testing.assert_allclose(validation.law.excess, excess(validation.starts), atol=1e-5)
    mean, worst = excess(BOX.sample(10**5, 1)).mean(), linalg.eigvalsh(ours, best)[-1] - 1
    assert mean < validation.mean_bound < 1.25 * mean
    assert validation.law.worst <= validation.worst == pytest.approx(worst, rel=1e-3)
    assert validation.survey.failure_bound == pytest.approx(1 - 0.05 ** (1 / 2000))


def test_the_search_decides_the_worst_case_and_leaves_the_mean_alone():
    # Starts along one axis: the excess is largest at a corner, where no random start lies.
    law = linear_law(FREE, oh.Box([1, -2], [1, -1.2]), K=FREE.lqr.K * [1.5, 0.8])
    validation = FREE.validate(law, **QUICK)
    assert validation.worst > validation.law.worst
    assert validation.worst_start[1] in (-2, -1.2)
    assert validation.law.mean == pytest.approx(validation.law.excess.mean())
    lenient = replace(validation, tolerance=validation.law.worst)
    assert lenient.passed
    searched = replace(lenient.searched, law=replace(lenient.law, excess=11 * lenient.law.excess))
    assert replace(lenient, searched=searched).passed
    assert "one that costs" in replace(lenient, searched=searched).verdict
    lost = replace(searched, law=replace(searched.law, excess=searched.law.excess + np.inf))
    assert not replace(lenient, searched=lost).passed


def test_the_many_loops_find_a_failure_that_the_solved_starts_miss():
    # LQR's gain, clipped to ±1, holds dx/dt = x + u only from |x| < 1. The optimum may use ±2.
    problem = oh.Problem(oh.Plant([x], [u], [x + u]), Q=1, R=1, h=0.1, input_bounds=(-2, 2))
    law = linear_law(problem, oh.Box([0], [1.002]), lower=-np.ones(1), upper=np.ones(1))
    validation = problem.validate(law, **QUICK | {"starts": 20_000, "solves": 20, "tolerance": 1e3})
    assert validation.law.converged == 1
    assert validation.survey.failure_share == pytest.approx(0.002, rel=0.4)
    assert 0.002 < validation.survey.failure_bound < 0.004
    assert not validation.passed
    assert validation.worst_start[0] > 1
    assert "does not converge" in validation.verdict


def test_limits_are_counted_over_the_feasible_starts(walled):
    validation, starts = walled.validation, WALL_BOX.sample(20_000, 1)
    (wall,) = (each for each in validation.margins if each.kind == "state")
    # Full thrust over the first integrator step is the most that can be done.
    feasible, lowest, state = starts[:, 1] + H / 2 >= -1, np.zeros(len(starts)), starts
    for _ in range(60):
        held = walled(state)
        lowest = np.minimum(lowest, state[:, 1] + np.minimum(held[:, 0] * H / 2, held[:, 0] * H))
        state = state @ A.T + held @ B.T
    kept = lowest >= -1 - 1e-3 * wall.scale
    survey = validation.survey
    assert survey.feasible_share == pytest.approx(feasible.mean(), abs=0.05)
    assert survey.kept_share == pytest.approx(kept[feasible].mean(), abs=0.05)
    assert 1 - kept[feasible].mean() < survey.failure_bound < 1.1 - kept[feasible].mean()
    assert survey.wrongly_accepted == 0
    assert survey.wrongly_rejected == pytest.approx(H / 2 / 1.3, abs=0.04)
    assert wall.least == pytest.approx(1 + lowest[feasible].min(), rel=0.1)
    assert not wall.is_kept


def test_a_law_that_breaks_a_hard_limit_never_passes(walled):
    validation = replace(walled.validation, tolerance=1e6)
    assert validation.law.converged == 1 > validation.law.kept
    assert not validation.passed
    assert "BROKE a hard limit" in validation.verdict
    assert WALLED.simulate(walled, validation.worst_start).x[:, 1].min() < -1.01
    assert "BROKEN" in repr(walled)


def test_a_soft_limit_is_paid_for_and_may_be_exceeded():
    problem = WALLED.replace(state_bounds=None, constraints=[oh.Soft(v >= -1, 2)])
    law = linear_law(problem, oh.Box([2.5, -0.5], [3, 0]))
    validation = problem.validate(law, **QUICK | {"tolerance": 1})
    assert validation.passed
    assert min(each.least for each in validation.margins if not each.is_hard) < -0.01
    cost = validation.optimal_cost[0] * (1 + validation.law.excess[0])
    assert cost == pytest.approx(problem.simulate(law, validation.starts[0]).cost, rel=1e-3)


def test_robustness_is_that_of_the_linear_loop(detuned):
    found, K = {each.name.split(" (")[0]: each for each in detuned.validation.robustness}, detuned.K
    assert not any(name.startswith("rest") for name in found)  # The plant does not feel it.
    # At rest, gain · (u + 1) = load.
    assert found["load +10%"].offset == pytest.approx([0.1 / K[0, 0], 0], abs=1e-4)
    assert found["gain -10%"].offset[0] == pytest.approx((1 / 0.9 - 1) / K[0, 0], rel=1e-3)
    assert found["load +10%"].settled == 1
    variance = linalg.solve_discrete_lyapunov(A - B @ K, 0.01**2 * B @ K @ K.T @ B.T)
    noise = found["measurement noise"].offset
    np.testing.assert_allclose(noise, np.sqrt(variance.diagonal()), rtol=0.25)
    late = np.block([[A, B], [-K, np.zeros((1, 1))]])
    cost = linalg.solve_discrete_lyapunov(late.T, H * np.eye(3))[:2, :2]
    delay = found["one more period of delay"]
    assert delay.settled == 1
    assert delay.cost == pytest.approx(cost.trace() / linear_cost(K).trace() - 1, rel=0.2)


def test_a_loop_that_a_delay_destabilises_is_reported_and_still_passes():
    problem = FREE.replace(R=1e-4)
    late = np.block([[A, B], [-problem.lqr.K, np.zeros((1, 1))]])
    assert abs(np.linalg.eigvals(late)).max() > 1
    validation = problem.validate(linear_law(problem, BOX), **QUICK)
    assert validation.passed
    assert [each.settled for each in validation.robustness if each.kind == "delay"] == [0]


def test_the_evidence_does_not_depend_on_the_workers(tmp_path):
    law = linear_law(DELAYED, oh.Box([0, -0.5], [2.5, 0]))
    files = [
        replace(law, validation=DELAYED.validate(law, workers=workers, **QUICK | {"solves": 12}))
        .save(tmp_path / f"{workers}.json")
        .read_text()
        for workers in (1, 3)
    ]
    assert files[0] == files[1]
    assert json.loads(files[0])["law"]["validation"]["survey"]["count"] == 2000


def test_a_budget_that_cuts_the_loops_short_is_named():
    problem = FREE.replace(h=1e-3)
    with pytest.warns(oh.OptiholdWarning, match=r"effort=0.001.*Only \d+ of the 100,000 loops"):
        validation = problem.validate(linear_law(problem, BOX), solves=2, effort=1e-3)
    assert validation.survey.count < 1000


def test_the_evidence_is_stored_and_a_loaded_law_is_validated_alike(walled, tmp_path):
    loaded = oh.load_law(walled.save(tmp_path / "law.json"))
    assert repr(loaded) == repr(walled)
    assert loaded.validation.survey == walled.validation.survey
    assert loaded.validation.margins == walled.validation.margins
    np.testing.assert_array_equal(loaded.validation.worst_start, walled.validation.worst_start)
    again, first = (WALLED.validate(it, **QUICK | {"solves": 8}) for it in (loaded, walled))
    assert again.verdict == first.verdict


@pytest.mark.parametrize(
    ("problem", "settings", "words"),
    [
        (FREE.replace(h=0.5), {}, "differ in the h"),
        (DELAYED, {}, "earlier inputs"),
        (WALLED, {}, "input bounds"),
        (FREE.replace(parameters={rest: 1}), {}, "steers to"),
        (FREE, {"region": oh.Box([0], [1])}, "1 states"),
        (FREE, {"starts": -1}, "starts"),
        (FREE, {"solves": 0}, "solves"),
        (FREE, {"noise": [1, -1]}, "standard deviation"),
        (FREE, {"workers": 0}, "workers"),
    ],
)
def test_a_validation_refuses_what_does_not_fit(problem, settings, words):
    with pytest.raises(oh.InputError, match=words):
        problem.validate(linear_law(FREE, BOX), **settings)


def test_the_bound_on_a_share_is_clopper_and_pearsons():
    for hits, trials in ((0, 100_000), (3, 200), (199, 200)):
        interval = stats.binomtest(hits, trials, alternative="less").proportion_ci(0.95)
        assert confidence.share_bound(hits, trials) == pytest.approx(interval.high)


def test_the_other_bounds_cover_as_often_as_they_claim():
    random = np.random.default_rng(0)
    means = [confidence.mean_bound(each) for each in random.chisquare(1, (1000, 100))]
    assert 0.93 < np.mean(np.array(means) >= 1) < 0.97
    # Of all starts 30% are infeasible, and the law fails from another 2%.
    failed = random.binomial(5000, 0.32, 300)
    confirmed = random.binomial(100, 2 / 32, 300)
    bounds = [
        confidence.failure_bound(5000 - each, each, 100, bad)
        for each, bad in zip(failed, confirmed, strict=True)
    ]
    assert np.mean(np.array(bounds) >= 2 / 70) >= 0.95
    assert np.median(bounds) < 0.07


def test_only_the_whole_reads_as_the_whole():
    assert [share(each) for each in (1, 0.99999, 0.5, math.nan)] == [
        "100%",
        "99.999%",
        "50%",
        "n/a",
    ]


def test_a_library_that_does_not_compile_is_an_error():
    load = FREE.kernels.load_library
    assert isinstance(load({"a.c": "int a;"}, "a.c"), ctypes.CDLL)
    with pytest.raises(oh.BuildError, match="no_such_name"):
        load({"a.c": "int a = no_such_name;"}, "a.c")


class Cells(HTMLParser):
    """The text of a page's headings and cells."""

    def __init__(self, html):
        super().__init__()
        self.texts = []
        self.feed(html)

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_shows_limits_and_robustness_under_a_delay(tmp_path):
    law = linear_law(DELAYED, oh.Box([0, -0.5], [4, 0]))
    law = replace(law, validation=DELAYED.validate(law, **QUICK | {"solves": 12}))
    texts = Cells(oh.write_report(tmp_path / "r.html", DELAYED, law).read_text("utf-8")).texts
    (wall,) = (each for each in law.validation.margins if each.kind == "state")
    row = texts.index("v >= -1")
    assert [texts[row + 1], texts[row + 4]] == [f"{wall.least:.4g}", "BROKEN"]
    assert {"Limits", "Robustness", "load +10%", "Delay", "Kept the limits"} <= set(texts)
    assert not any("No optimum is drawn" in text for text in texts)
