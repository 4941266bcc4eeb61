"""Running tasks on a pool or a Dask cluster, without waiting for one that will never finish."""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from optihold.base.arrays import as_positive
from optihold.errors import InputError, OptiholdError

Label = TypeVar("Label")

# More in flight keep workers from idling, and hold more in memory.
_TASKS_PER_THREAD = 3
# Cancelling a future wakes no waiter, and on Windows an unlimited wait cannot be interrupted.
_POLL_SECONDS = 0.2
# How long a cluster may be silent or have no workers: enough to restart one, too short for a queue.
_WAIT_VARIABLE = "OPTIHOLD_CLUSTER_WAIT"
_WAIT_SECONDS = 60
_RESUME = "With a checkpoint, the same call carries on from the finished chunks."


class WorkerError(OptiholdError, RuntimeError):
    """An executor or cluster could not finish a chunk."""


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_client(executor)):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask distributed Client; "
            f"got {executor!r:.80}."
        )


def runs_this_thread(executor: Any) -> bool:
    """Whether the caller is itself a task of this pool, which might then wait for itself."""
    if not isinstance(executor, ThreadPoolExecutor):
        return False
    with executor._shutdown_lock:  # A thread starts work before the pool has listed it.
        return threading.current_thread() in executor._threads


def as_finished(
    executor: Any, function: Callable[..., bytes], tasks: Iterator[tuple[Label, tuple[Any, ...]]]
) -> Generator[tuple[Label, bytes], None, None]:
    """Each task's label and result, with few in flight. Closing this cancels the rest."""
    pool = _Cluster(executor) if _is_client(executor) else _Pool(executor)
    pending: dict[Future[bytes], Label] = {}
    try:
        while True:
            room = max(0, _TASKS_PER_THREAD * pool.threads() - len(pending))
            for label, arguments in islice(tasks, room):
                with _reported("The executor did not accept a chunk"):
                    pending[pool.executor.submit(function, *arguments)] = label
            if not pending:
                return
            wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
            for future in [future for future in pending if future.done()]:
                if future.cancelled():
                    raise WorkerError(f"A chunk was cancelled on the executor. {_RESUME}")
                with _reported("A worker could not finish its chunk"):
                    result = future.result()
                yield pending.pop(future), result
    except OptiholdError:
        # What did finish must still reach the checkpoint.
        for future, label in pending.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                yield label, future.result()
        raise
    finally:
        for future in pending:
            future.cancel()


class _Pool:
    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def threads(self) -> int:
        # The standard pools keep their size private, and other executors may have none.
        return int(getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1)


class _Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._limit = client, _wait_limit()
        self._empty_since: float | None = None
        self.executor: Executor = client.get_executor(pure=False)

    def threads(self) -> int:
        """How many tasks can run at once. A cluster may grow, or have no workers yet."""
        if getattr(self._client, "status", None) in ("closing", "closed"):
            raise WorkerError(f"The Dask client is closed. Pass an open one. {_RESUME}")
        with _reported("The Dask scheduler could not be asked for its workers"):
            try:
                count = sum(self._client.nthreads(callback_timeout=self._limit).values())
            except TimeoutError as error:
                raise self._waited("The Dask scheduler has not answered") from error
        if count:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
        elif time.monotonic() - self._empty_since > self._limit:
            raise self._waited("The Dask cluster has had no workers")
        return max(1, int(count))

    def _waited(self, finding: str) -> WorkerError:
        return WorkerError(
            f"{finding} for {self._limit:g} s. To wait longer, set the environment variable "
            f"{_WAIT_VARIABLE} to more seconds. {_RESUME}"
        )


def _wait_limit() -> float:
    given = os.environ.get(_WAIT_VARIABLE) or _WAIT_SECONDS
    try:
        return as_positive(float(given), _WAIT_VARIABLE)
    except ValueError:
        raise InputError(f"{_WAIT_VARIABLE} must be seconds above zero; got {given!r}.") from None


def _is_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


@contextmanager
def _reported(finding: str) -> Iterator[None]:
    try:
        yield
    except OptiholdError:
        raise
    except Exception as error:
        raise WorkerError(f"{finding} ({type(error).__name__}: {error}). {_RESUME}") from error
