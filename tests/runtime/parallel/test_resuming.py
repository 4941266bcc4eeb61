"""Results and warnings across chunks, processes, checkpoints and releases."""

import dataclasses
import multiprocessing
import pickle
import shutil
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from campaign_cases import SETTINGS, campaigns
from places import FIXTURES

import optihold as oh
from optihold.runtime.parallel import checkpoint
from optihold.runtime.parallel.campaign import CampaignSolver
from optihold.runtime.solvers.options import Options
from optihold.runtime.solvers.results import Failure
from optihold.runtime.solvers.solver import LocalSolver

CASES = campaigns()
OPTIONS = Options(SETTINGS["method"])


@dataclasses.dataclass(frozen=True)
class LaterOptions(Options):
    new: int = 0


class Watching(ThreadPoolExecutor):
    """Keeps the starts that it is asked to solve."""

    def __init__(self):
        super().__init__(1)
        self.starts = []

    def submit(self, function, problem, rest, workers):
        self.starts += pickle.loads(rest)[0].tolist()
        return super().submit(function, problem, rest, workers)


def solve(problem, starts, **options):
    """A batch, whose warnings must have been raised once each and at this line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        batch = problem.solve_many(starts, **SETTINGS | options)
    assert [(str(w.message), w.filename) for w in caught] == [(w, __file__) for w in batch.warnings]
    return batch


def resume(problem, starts, folder):
    with Watching() as pool:
        return solve(problem, starts, executor=pool, checkpoint=folder), pool.starts


def kept(version, tmp_path):
    return shutil.copytree(FIXTURES / f"campaigns_v{version}", tmp_path / "kept")


def assert_same(found, wanted):
    np.testing.assert_equal(dataclasses.asdict(found), dataclasses.asdict(wanted))


@pytest.mark.parametrize(("name", "text"), [("coarse", "RK4 misses"), ("assumed", "v is positive")])
def test_warnings_do_not_depend_on_chunks_or_resuming(tmp_path, name, text):
    wanted = solve(*CASES[name])
    assert [text in warning for warning in wanted.warnings] == [True]
    assert_same(pickle.loads(pickle.dumps(wanted)), wanted)
    for size in (1, 4, 4):
        with ThreadPoolExecutor(2) as pool:
            found = solve(*CASES[name], executor=pool, checkpoint=tmp_path, chunk_size=size)
        assert_same(found, wanted)


def test_rows_hold_the_work_and_error_of_single_solves():
    problem, starts = CASES["coarse"]
    batch, singles = solve(problem, starts), LocalSolver().each(problem.sampled, starts, OPTIONS)
    errors = [getattr(found, "integration_error", np.nan) for found in singles]
    np.testing.assert_allclose(batch.integration_error, errors, rtol=1e-6)
    np.testing.assert_array_equal(batch.work, [found.work for found in singles])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_stored_campaigns_resume(tmp_path, version, name):
    folder, fresh = kept(version, tmp_path), solve(*CASES[name])
    batch, solved = resume(*CASES[name], folder)
    assert solved == [[1e200, 0, 0]] * len(solved)
    np.testing.assert_allclose(batch.cost, fresh.cost, rtol=1e-6)
    np.testing.assert_allclose(batch.u0, fresh.u0, atol=1e-5)
    if version == 2 or name == "automatic":
        assert batch.warnings == fresh.warnings
    else:
        (text,) = batch.warnings
        assert f"{fresh.converged.sum()} of {len(fresh)} results are from an earlier" in text
        assert {"coarse": "RK4 misses", "assumed": "v is positive"}[name] in text
    again, solved = resume(*CASES[name], folder)
    assert solved == []
    assert_same(again, batch)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_trajectories_regain_their_warnings(tmp_path, version):
    problem, starts = CASES["coarse"]
    with Watching() as pool:
        solver = CampaignSolver(pool, kept(version, tmp_path), 2)
        failure, found = solver.each(problem.sampled, starts[2:4], OPTIONS)
    assert starts[3].tolist() not in pool.starts
    assert isinstance(failure, Failure)
    assert ["RK4 misses" in text for text in found.warnings] == [True]


@pytest.mark.parametrize("version", [1, 2])
def test_chunks_are_found_after_the_automatic_count_moves(tmp_path, version):
    problem, starts = CASES["automatic"]
    moved = dataclasses.replace(problem.sampled, steps=problem.steps + 6)
    with Watching() as pool:
        CampaignSolver(pool, kept(version, tmp_path), 2).many(moved, starts, OPTIONS)
    assert pool.starts == []


def test_a_later_release_solves_only_the_failures_again(tmp_path, monkeypatch):
    problem, starts = CASES["automatic"]
    wanted, store = solve(problem, starts, checkpoint=tmp_path), checkpoint.Checkpoint(tmp_path)
    for path in tmp_path.iterdir():
        chunk = store.load(path.stem)
        chunk.cost[0], chunk.u0[0], chunk.converged[0] = np.nan, np.nan, False
        store.save(path.stem, dataclasses.replace(chunk, reasons=("A fault since mended.", "")))
    assert resume(problem, starts, tmp_path)[1] == []
    monkeypatch.setattr(checkpoint, "_release", lambda: "99")
    batch, solved = resume(problem, starts, tmp_path)
    assert solved == starts[::2].tolist()
    assert_same(batch, wanted)


def test_a_new_setting_parts_campaigns_only_when_it_is_used(tmp_path):
    (problem, starts), folder, counts = CASES["automatic"], kept(1, tmp_path), []
    for value in (0, 1):
        with Watching() as pool:
            options = LaterOptions(OPTIONS.method, new=value)
            CampaignSolver(pool, folder, 2).many(problem.sampled, starts, options)
        counts.append(len(pool.starts))
    assert counts == [0, 4]


def test_the_same_equations_without_the_assumption_are_another_campaign(tmp_path):
    (assumed, starts), (v, u, k) = CASES["assumed"], sp.symbols("v u k")
    plant = oh.Plant([v], [u], [u - k * v**2], parameters={k: 1})
    plain = assumed.replace(plant=plant, running_cost=k * v**2 + v**4 + u**2)
    assert solve(plain, starts, checkpoint=tmp_path).warnings == ()
    assert solve(assumed, starts, checkpoint=tmp_path).warnings


def test_starts_changed_during_a_campaign_do_not_reach_it(tmp_path):
    problem, starts = CASES["automatic"]
    mine = starts.copy()
    found = solve(problem, mine, checkpoint=tmp_path, progress=lambda _: mine.fill(0))
    assert_same(found, solve(problem, starts))


def test_results_pickled_without_the_later_fields_still_work():
    problem, starts = CASES["automatic"]
    batch, single = solve(problem, starts), problem.solve(starts[0])
    for name in ("work", "integration_error", "broken_assumptions", "warnings"):
        del vars(batch)[name]
    del vars(single)["work"], vars(single)["warnings"]
    batch, single = pickle.loads(pickle.dumps((batch, single)))
    assert (batch.warnings, single.warnings, batch.broken_assumptions) == ((), (), ((),) * 4)
    np.testing.assert_equal([batch.work, batch.integration_error], np.full((2, 4), np.nan))


def test_another_process_gives_the_same_values_warnings_and_keys(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "12345")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for problem, starts in CASES.values():
            wanted = solve(problem, starts)
            assert_same(solve(problem, starts, executor=pool, checkpoint=tmp_path), wanted)
            there, solved = pool.submit(resume, problem, starts, tmp_path).result()
            assert solved == []
            assert_same(there, wanted)


@pytest.mark.parametrize("name", [name for name in oh.__all__ if name.endswith("Error")])
def test_errors_pickle(name):
    copy = pickle.loads(pickle.dumps(getattr(oh, name)("Why.")))
    assert (type(copy), str(copy)) == (getattr(oh, name), "Why.")
