"""An executor that cannot finish ends the call, and keeps what it did finish."""

import multiprocessing
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from threading import Event, Timer

import pytest
from campaign_cases import ROBOT, SETTINGS, STARTS

import optihold as oh


@pytest.mark.parametrize("starts", [STARTS[:2], STARTS])
def test_a_pool_shut_down_with_chunks_waiting(starts):
    class Closing(ThreadPoolExecutor):
        def submit(self, *args):
            future = super().submit(*args)
            Timer(0.05, self.shutdown, (False,), {"cancel_futures": True}).start()
            return future

    pool, release = Closing(1), Event()
    ThreadPoolExecutor.submit(pool, release.wait)
    try:
        with pytest.raises(oh.WorkerError, match=r"cancelled|after shutdown"):
            ROBOT.solve_many(starts, executor=pool, **SETTINGS)
    finally:
        release.set()


def test_a_process_pool_that_is_already_shut_down():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    pool.shutdown(cancel_futures=True)
    with pytest.raises(oh.WorkerError, match=r"did not accept.*after shutdown"):
        ROBOT.solve_many(STARTS, executor=pool, **SETTINGS)


@pytest.mark.parametrize("fate", ["cancelled", "MemoryError", "did not accept"])
def test_finished_chunks_are_kept_whatever_befalls_another(tmp_path, fate):
    class Failing(Executor):
        count = 0

        def submit(self, function, *args):
            self.count, future = self.count + 1, Future()
            if self.count != (3 if fate == "did not accept" else 1):
                future.set_result(function(*args))
            elif fate == "cancelled":
                future.cancel()
            elif fate == "MemoryError":
                future.set_exception(MemoryError())
            else:
                raise RuntimeError
            return future

    with pytest.raises(oh.WorkerError, match=fate):
        ROBOT.solve_many(STARTS, executor=Failing(), checkpoint=tmp_path, **SETTINGS)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_task_can_use_its_own_pool():
    with ThreadPoolExecutor(1) as pool:
        task = pool.submit(ROBOT.solve_many, STARTS, executor=pool, **SETTINGS)
        try:
            assert task.result(60).converged.sum() == 5
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def test_a_cluster_that_has_no_workers_loses_them_or_closes(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    local |= {"protocol": "tcp://"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, scheduler_kwargs=scheduler, **local
        ) as cluster,
        distributed.Client(cluster) as client,
    ):

        def solve(progress=None):
            starts = STARTS.repeat(8, axis=0)
            return ROBOT.solve_many(starts, executor=client, progress=progress, **SETTINGS)

        monkeypatch.setenv("OPTIHOLD_CLUSTER_WAIT", "soon")
        with pytest.raises(oh.InputError, match="OPTIHOLD_CLUSTER_WAIT"):
            solve()
        monkeypatch.setenv("OPTIHOLD_CLUSTER_WAIT", "1")
        with pytest.raises(oh.WorkerError, match=r"for 1 s.*OPTIHOLD_CLUSTER_WAIT"):
            solve()

        cluster.scale(1)
        client.wait_for_workers(1)
        with pytest.warns(oh.OptiholdWarning, match="RK4 misses") as caught:
            ROBOT.replace(h=2, steps=1).solve_many(STARTS, executor=client, **SETTINGS)
        assert [w.filename for w in caught if w.category is oh.OptiholdWarning] == [__file__]
        with pytest.raises(oh.WorkerError):
            solve(lambda _: cluster.scale(0))

        monkeypatch.delenv("OPTIHOLD_CLUSTER_WAIT")
        Timer(0.3, client.close).start()
        with pytest.raises(oh.WorkerError):
            solve()
        with pytest.raises(oh.WorkerError, match=r"closed|not running"):
            solve()
