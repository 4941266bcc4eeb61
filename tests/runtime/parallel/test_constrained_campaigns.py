"""Campaigns on problems with limits, rates and a delay."""

import dataclasses
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_equal

import optihold as oh
from optihold.runtime.parallel.campaign import CampaignSolver
from optihold.runtime.problem.starts import with_previous
from optihold.runtime.solvers.options import Options

t, k = sp.symbols("t k")
x, v, u = (sp.Function(name)(t) for name in "xvu")


def constraints(level=0.6, weight=2):
    return [oh.Soft(x + k * v**2 <= level, weight)]


PROBLEM = oh.Problem(
    oh.Plant([x, v], [u], [v, u], parameters={k: 0.5}),
    Q=1,
    R=0.1,
    h=0.25,
    steps=2,
    state_bounds=([None, -0.4], None),
    constraints=constraints(),
    rate_weight=0.1,
    rate_bounds=(-1, 1),
    delay=0.4,
)
STARTS = np.array([[1, 0], [0.5, 0.3], [0, -0.39], [-1, 0.2], [0, 0]])
PREVIOUS = np.array([[0, 0.1], [0.3, -0.2], [-1, -1], [0.5, 0.5], [0, 0]])[..., None]


def assert_same(found, expected):
    assert_equal(dataclasses.asdict(found), dataclasses.asdict(expected))


@pytest.fixture(scope="module")
def serial():
    return PROBLEM.solve_many(STARTS, PREVIOUS, workers=1)


def test_each_row_is_a_single_solve(serial):
    assert serial.converged.tolist() == [True, True, False, True, True]
    assert "v >= -0.4" in serial.reasons[2]
    for row in np.flatnonzero(serial.converged):
        best = PROBLEM.solve(STARTS[row], PREVIOUS[row])
        assert_equal((serial.cost[row], serial.u0[row]), (best.cost, best.u[0]))


def test_threads_and_processes_give_the_same_values(serial):
    assert_same(PROBLEM.solve_many(STARTS, PREVIOUS, workers=3), serial)
    with ThreadPoolExecutor(2) as pool:
        assert_same(PROBLEM.solve_many(STARTS, PREVIOUS, executor=pool, chunk_size=1), serial)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(PROBLEM.solve_many(STARTS, PREVIOUS, executor=pool, chunk_size=2), serial)
        there = pool.submit(PROBLEM.solve, STARTS[0], PREVIOUS[0]).result()
    assert_same(there, PROBLEM.solve(STARTS[0], PREVIOUS[0]))
    assert pickle.loads(pickle.dumps(PROBLEM)).constraints == PROBLEM.constraints


def test_dask_gives_the_same_values(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", scheduler_kwargs=scheduler, **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(PROBLEM.solve_many(STARTS, PREVIOUS, executor=client, chunk_size=2), serial)


def test_a_checkpoint_serves_only_the_same_problem_and_earlier_inputs(serial, tmp_path):
    def written():
        return {path: path.stat().st_ino for path in tmp_path.iterdir()}

    PROBLEM.solve_many(STARTS, PREVIOUS, checkpoint=tmp_path)
    before = written()
    assert_same(PROBLEM.replace().solve_many(STARTS, PREVIOUS, checkpoint=tmp_path), serial)
    assert written() == before

    changes = [
        {"state_bounds": ([None, -0.5], None)},
        {"state_bounds": ([None, -0.4], [None, 0.4])},
        {"state_bounds": ([-0.4, None], None)},
        {"constraints": constraints(level=0.7)},
        {"constraints": constraints(weight=3)},
        {"constraints": [constraints()[0].inequality]},
        {"parameters": {k: 1}},
        {"constraints_at": "samples"},
        {"rate_weight": 0.2},
        {"rate_bounds": (-1, 0.5)},
        {"delay": 0.45},
    ]
    others = [(PROBLEM.replace(**change), PREVIOUS) for change in changes]
    others += [(PROBLEM, PREVIOUS[:, ::-1]), (PROBLEM, None)]
    for count, (problem, previous) in enumerate(others, 2):
        found = problem.solve_many(STARTS, previous, checkpoint=tmp_path)
        assert len(written()) == count
        assert_same(found, problem.solve_many(STARTS, previous))


def test_stored_trajectories_keep_their_multipliers_and_margins(tmp_path):
    starts = with_previous(PROBLEM.sampled, STARTS[:2], PREVIOUS[:2])
    solved, read = (
        CampaignSolver(checkpoint=tmp_path).each(PROBLEM.sampled, starts, Options())
        for _ in range(2)
    )
    assert solved[0].active
    for found, expected in zip(read, solved, strict=True):
        assert_same(found, expected)
