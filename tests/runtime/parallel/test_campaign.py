import dataclasses
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from operator import call, methodcaller

import numpy as np
import pytest
from places import FIXTURES

import optihold as oh
from optihold import plants
from optihold.codegen.compilation import cache
from optihold.runtime.laws.law import lqr_law
from optihold.runtime.parallel.campaign import CampaignSolver
from optihold.runtime.parallel.checkpoint import Checkpoint
from optihold.runtime.solvers.options import Options
from optihold.runtime.solvers.results import Failure
from optihold.runtime.solvers.solver import LocalSolver

ROBOT = plants.load("robot")
STARTS = ROBOT.region.sample(48, seed=1)
STARTS[7] = 1e200
FAST = {"method": "multiple-shooting", "chunk_size": 4}
OPTIONS = Options("multiple-shooting")


@pytest.fixture(scope="module")
def expected():
    batch = ROBOT.problem.solve_many(STARTS, method="multiple-shooting")
    assert np.flatnonzero(~batch.converged).tolist() == [7]
    return batch


def assert_same(found, wanted):
    for one, other in zip(
        *((r if isinstance(r, list) else [r]) for r in (found, wanted)), strict=True
    ):
        assert type(one) is type(other)
        np.testing.assert_equal(dataclasses.asdict(one), dataclasses.asdict(other))


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


def chunks_solved(problem, starts, folder, **options):
    with Counting(1) as pool:
        batch = problem.solve_many(starts, executor=pool, checkpoint=folder, **FAST | options)
    return pool.submitted, batch


def test_few_chunks_are_in_flight(expected):
    waiting, rows = [], []
    with Counting(1) as pool:

        def progress(count):
            waiting.append(pool.submitted - len(rows))
            rows.append(count)

        found = ROBOT.problem.solve_many(STARTS, executor=pool, progress=progress, **FAST)
    assert_same(found, expected)
    assert (max(waiting), sum(rows)) == (3, 48)


def test_no_starts_give_an_empty_batch(tmp_path):
    assert chunks_solved(ROBOT.problem, np.empty((0, 3)), tmp_path)[1].u0.shape == (0, 2)


@pytest.mark.parametrize("method", ["multiple-shooting", "shooting"])
def test_whole_trajectories_and_failures_come_back_from_disk(tmp_path, method):
    problem, starts, options = ROBOT.problem.sampled, STARTS[4:9], Options(method)
    best = ROBOT.problem.solve(starts[0])
    guesses = [None, (best.x, best.u), None, None, None]
    wanted = LocalSolver().each(problem, starts, options, guesses)
    assert isinstance(wanted[3], Failure)
    counts = []
    for given in (guesses, guesses, [None, (best.x, 0.9 * best.u), None, None, None]):
        with Counting(1) as pool:
            found = CampaignSolver(pool, tmp_path, 2).each(problem, starts, options, given)
        counts.append(pool.submitted)
        if given is guesses:
            assert_same(found, wanted)
    assert counts == [3, 0, 1]


def test_a_design_resumes_to_the_same_law(tmp_path):
    settings = {"degree": 3, "samples": 48, "tolerance": 0.1}
    wanted, counts = ROBOT.problem.design(ROBOT.region, **settings), []
    for _ in range(2):
        with Counting(2) as pool:
            law = ROBOT.problem.design(ROBOT.region, executor=pool, checkpoint=tmp_path, **settings)
        counts.append(pool.submitted)
        np.testing.assert_array_equal(law(STARTS[:5]), wanted(STARTS[:5]))
    assert counts[0] > counts[1] == 0


def test_a_different_campaign_reuses_nothing(tmp_path):
    problem, starts = plants.load("pendulum").problem, np.full((4, 2), 0.1)
    assert [chunks_solved(problem, starts, tmp_path)[0] for _ in range(2)] == [1, 0]
    for changes in (
        {"R": 1 + 1e-12},
        {"h": 0.051},
        {"steps": 6},
        {"intersample": True},
        {"input_bounds": (-9, 9)},
        {"parameters": {"g": 9.81 + 1e-12}},
    ):
        assert chunks_solved(problem.replace(**changes), starts, tmp_path)[0] == 1
    for options in ({"method": "auto"}, {"tolerance": 1e-6}, {"seed": 1}):
        assert chunks_solved(problem, starts, tmp_path, **options)[0] == 1
    assert chunks_solved(problem, starts + 1e-15, tmp_path)[0] == 1


def test_damaged_chunks_are_solved_again(tmp_path, expected):
    chunks_solved(ROBOT.problem, STARTS, tmp_path)
    cut, emptied, changed, replaced, other = sorted(tmp_path.iterdir())[:5]
    cut.write_bytes(cut.read_bytes()[:-30])
    emptied.write_bytes(b"")
    content = bytearray(changed.read_bytes())
    content[content.index(b"numbers.bin") + 20] ^= 1
    changed.write_bytes(content)
    shutil.copy(other, replaced)
    count, found = chunks_solved(ROBOT.problem, STARTS, tmp_path)
    assert count == 4
    assert_same(found, expected)


def test_chunks_of_version_1_still_load():
    stored = Checkpoint(FIXTURES / "chunks_v1")
    batch, (solution, failure) = stored.load("batch"), stored.load("trajectories")
    np.testing.assert_allclose(batch.cost, [20.112898, np.nan], rtol=1e-7)
    assert (batch.converged.tolist(), batch.reasons[0]) == ([True, False], "")
    assert solution.cost == pytest.approx(20.112898)
    np.testing.assert_array_equal(solution.x[0], [0, 0, np.pi])
    assert failure == Failure(batch.reasons[1])


def test_a_killed_campaign_resumes_with_the_same_result(tmp_path, expected):
    np.save(tmp_path / "starts.npy", STARTS)
    script = f"""
import os, signal, numpy as np
from optihold import plants
rows = []
def progress(count):
    rows.append(count)
    if len(rows) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
plants.load("robot").problem.solve_many(
    np.load("starts.npy"), checkpoint="kept", progress=progress, **{FAST})
"""
    killed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, timeout=120)
    assert killed.returncode == -signal.SIGKILL
    count, found = chunks_solved(ROBOT.problem, STARTS, tmp_path / "kept")
    assert count == 12 - 5
    assert_same(found, expected)


def test_ctrl_c_cancels_the_pending_chunks(expected):
    class Stuck(Executor):
        def submit(self, *args):
            futures.append(Future())
            if len(futures) == 1:
                threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            return futures[-1]

    futures, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ROBOT.problem.solve_many(STARTS, executor=Stuck(), **FAST)
    finally:
        signal.signal(signal.SIGINT, before)
    assert futures
    assert all(future.cancelled() for future in futures)


def test_spawned_workers_build_their_own_module(tmp_path, monkeypatch, expected):
    problem, start = ROBOT.problem, STARTS[0]
    kernels, law = problem.kernels, lqr_law(problem.sampled)
    assert all(
        len(pickle.dumps(item)) < 20_000 for item in (problem, problem.sampled, kernels, law)
    )
    for compiled in cache.folder().glob("object-*[0-9a-f]"):  # Spares compiling the shared parts.
        if compiled.is_dir():
            shutil.copytree(compiled, tmp_path / "theirs" / compiled.name)
    monkeypatch.setenv("OPTIHOLD_CACHE", str(tmp_path / "theirs"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(problem.solve_many(STARTS, executor=pool, **FAST), expected)
        assert any((tmp_path / "theirs").glob("module-*"))

        def there(subject, name, *args, **options):
            return pool.submit(methodcaller(name, *args, **options), subject).result()

        assert there(problem.plant, "describe") == problem.plant.describe()
        assert there(problem, "solve", start).cost == problem.solve(start).cost
        flow = there(kernels, "flow", start, [1, 2], h=1, steps=3)
        np.testing.assert_array_equal(flow.dx, kernels.flow(start, [1, 2], h=1, steps=3).dx)
        np.testing.assert_array_equal(pool.submit(call, law, start).result(), law(start))

        pool.submit(os._exit, 1)
        with pytest.raises(oh.WorkerError, match="BrokenProcessPool"):
            problem.solve_many(STARTS, executor=pool, **FAST)


def test_a_dask_campaign_survives_a_killed_worker(tmp_path, expected):
    distributed = pytest.importorskip("distributed")
    from click.testing import CliRunner

    from optihold.cli import main

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, rows = min(client.run(os.getpid).values()), []

        def progress(count):
            rows.append(count)
            if len(rows) == 2:
                os.kill(victim, signal.SIGKILL)

        found = ROBOT.problem.solve_many(STARTS, executor=client, progress=progress, **FAST)
        assert_same(found, expected)
        assert victim not in client.run(os.getpid, on_error="ignore").values()

        problem = ROBOT.problem.sampled
        whole = CampaignSolver(client, chunk_size=4).each(problem, STARTS[:9], OPTIONS)
        assert_same(whole, LocalSolver().each(problem, STARTS[:9], OPTIONS))

        with distributed.get_task_stream(client) as stream:
            command = ["solve", "robot", "--scheduler", cluster.scheduler_address]
            assert "20.112898" in CliRunner().invoke(main, command).output
        assert stream.data


@pytest.mark.parametrize("option", [{"executor": 4}, {"checkpoint": True}, {"chunk_size": 0}])
def test_bad_arguments_are_named(option):
    with pytest.raises(oh.InputError, match=next(iter(option))):
        ROBOT.problem.solve_many(STARTS, **option)
