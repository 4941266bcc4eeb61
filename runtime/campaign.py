"""Solving many starts in chunks, on an executor or a Dask cluster, with a checkpoint on disk."""

import dataclasses
import json
import os
import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing, contextmanager
from functools import lru_cache
from importlib.metadata import version
from itertools import islice
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from optihold.errors import InputError, OptiholdError
from optihold.runtime.arrays import Array, as_count, as_rows
from optihold.runtime.checkpoint import Checkpoint, ChunkResult, chunk_key
from optihold.runtime.doubts import with_batch_warnings
from optihold.runtime.options import Options
from optihold.runtime.results import BatchSolution, Failure, Solution, gather
from optihold.runtime.sampled import SampledProblem
from optihold.runtime.solver import Guess, LocalSolver, Progress

Guesses = Sequence[Guess | None]

_CHUNKS_WANTED = 64
_CHUNK_ROWS = (32, 1024)
_CHUNKS_PER_THREAD = 3
# On Windows an unlimited wait cannot be interrupted.
_POLL_SECONDS = 0.2


class WorkerError(OptiholdError, RuntimeError):
    """An executor or cluster could not finish a chunk."""


class _Chunk(NamedTuple):
    """A task for a worker. `whole` asks for trajectories, not just first inputs and costs."""

    problem: SampledProblem
    starts: Array
    options: Options
    guesses: Guesses | None
    whole: bool


class CampaignSolver:
    """A `Solver` that spreads chunks of starts over workers and can resume after being killed.

    Args:
        executor: a `concurrent.futures.Executor` or a Dask `Client`; None solves here.
        checkpoint: a folder for finished chunks.
        chunk_size: starts in a chunk. By default it depends on the number of starts alone, so a
            campaign can resume on another cluster.
        workers: threads for each chunk; by default one on an executor, and all cores without.
    """

    def __init__(
        self,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        chunk_size: int | None = None,
        workers: int | None = None,
    ) -> None:
        if not (executor is None or isinstance(executor, Executor) or _is_client(executor)):
            raise InputError(
                "executor must be a concurrent.futures.Executor or a Dask distributed Client; "
                f"got {executor!r:.80}."
            )
        if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)):
            raise InputError(f"checkpoint must be the path of a folder; got {checkpoint!r:.80}.")
        self._executor = executor
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        self._chunk_size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
        default_workers = None if executor is None else 1
        self._workers = default_workers if workers is None else as_count(workers, "workers")

    def many(
        self,
        problem: SampledProblem,
        X0: ArrayLike,
        options: Options,
        progress: Progress = None,
    ) -> BatchSolution:
        """First inputs and costs for all starts."""
        starts, _ = as_rows(X0, problem.n, "X0")
        if not len(starts) or (self._executor is None and self._checkpoint is None):
            return LocalSolver(self._workers).many(problem, starts, options, progress)
        parts: dict[int, BatchSolution] = {}

        def place(rows: slice, result: ChunkResult) -> None:
            parts[rows.start] = cast(BatchSolution, result)

        self._run(_Chunk(problem, starts, options, None, whole=False), place, progress)
        return with_batch_warnings(problem, gather([parts[first] for first in sorted(parts)]))

    def each(
        self,
        problem: SampledProblem,
        X0: ArrayLike,
        options: Options,
        guesses: Guesses | None = None,
        progress: Progress = None,
    ) -> list[Solution | Failure]:
        """A whole trajectory, or the reason for none, for each start."""
        starts, _ = as_rows(X0, problem.n, "X0")
        if self._executor is None and self._checkpoint is None:
            return LocalSolver(self._workers).each(problem, starts, options, guesses, progress)
        if guesses is not None and len(guesses) != len(starts):
            raise InputError(f"There are {len(guesses)} guesses for {len(starts)} starts.")
        results: list[Solution | Failure] = [Failure("not solved")] * len(starts)

        def place(rows: slice, result: ChunkResult) -> None:
            results[rows] = cast(list[Solution | Failure], result)

        self._run(_Chunk(problem, starts, options, guesses, whole=True), place, progress)
        return results

    def _run(
        self, job: _Chunk, place: Callable[[slice, ChunkResult], None], progress: Progress
    ) -> None:
        """Hand every chunk's result to `place`, from disk where it is there."""
        job.problem.lqr  # noqa: B018  An ill-posed problem fails here, before any work is sent.
        campaign = "" if self._checkpoint is None else _identity(job)

        def key(chunk: _Chunk) -> str:
            return chunk_key(campaign, chunk.starts, chunk.guesses or ())

        def finish(rows: slice, result: ChunkResult) -> None:
            place(rows, result)
            if progress is not None:
                progress(len(result))

        def unfinished() -> Iterator[tuple[slice, _Chunk]]:
            for rows, chunk in self._split(job):
                stored = None if self._checkpoint is None else self._checkpoint.load(key(chunk))
                if stored is None:
                    yield rows, chunk
                else:
                    finish(rows, stored)

        # Closing cancels pending work at once, whatever the exception and wherever it came.
        with closing(self._solved(job.problem, unfinished())) as solved:
            for rows, chunk, result in solved:
                if self._checkpoint is not None:
                    self._checkpoint.save(key(chunk), result)
                finish(rows, result)

    def _split(self, job: _Chunk) -> Iterator[tuple[slice, _Chunk]]:
        count = len(job.starts)
        size = self._chunk_size or int(np.clip(count // _CHUNKS_WANTED, *_CHUNK_ROWS))
        for first in range(0, count, size):
            rows = slice(first, first + size)
            guesses = None if job.guesses is None else list(job.guesses[rows])
            yield rows, job._replace(starts=job.starts[rows], guesses=guesses)

    def _solved(
        self, problem: SampledProblem, chunks: Iterator[tuple[slice, _Chunk]]
    ) -> Generator[tuple[slice, _Chunk, ChunkResult], None, None]:
        """The chunks with their results, as they finish."""
        if self._executor is None:
            yield from ((rows, chunk, _solve(chunk, self._workers)) for rows, chunk in chunks)
            return
        executor = self._executor
        if _is_client(executor):
            executor = executor.get_executor(pure=False)
        sent = pickle.dumps(problem)
        pending: dict[Future[bytes], tuple[slice, _Chunk]] = {}
        try:
            while True:
                room = max(0, _CHUNKS_PER_THREAD * _threads(self._executor) - len(pending))
                for rows, chunk in islice(chunks, room):
                    task = sent, pickle.dumps(chunk[1:]), self._workers
                    with _worker_errors():
                        pending[executor.submit(_solve_sent, *task)] = rows, chunk
                if not pending:
                    return
                done, _ = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
                # Results before errors, so that they reach the checkpoint.
                for future in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())):
                    with _worker_errors():
                        result = pickle.loads(future.result())
                    yield *pending.pop(future), result
        finally:
            for future in pending:
                future.cancel()


def _solve(chunk: _Chunk, workers: int | None) -> ChunkResult:
    solver = LocalSolver(workers)
    if chunk.whole:
        return solver.each(chunk.problem, chunk.starts, chunk.options, chunk.guesses)
    return solver.many(chunk.problem, chunk.starts, chunk.options)


def _solve_sent(problem: bytes, rest: bytes, workers: int | None) -> bytes:
    """A worker's task. Dask would deliver bare arrays unaligned, so everything travels as bytes."""
    return pickle.dumps(_solve(_Chunk(_received(problem), *pickle.loads(rest)), workers))


@lru_cache(maxsize=4)
def _received(problem: bytes) -> SampledProblem:
    """A worker finds its module and solves the Riccati equation once, not for every chunk."""
    return cast(SampledProblem, pickle.loads(problem))


def _identity(job: _Chunk) -> str:
    """What the chunks of one campaign share, and those of any other do not."""
    asked = [dataclasses.asdict(job.options), job.whole, version("optihold")]
    return json.dumps([job.problem.description, asked], sort_keys=True, default=repr)


def _is_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


def _threads(executor: Any) -> int:
    """How many chunks can run at once. A cluster may grow, or have no workers yet."""
    if _is_client(executor):
        with _worker_errors():
            return max(1, int(sum(executor.nthreads().values())))
    # The standard pools keep their size private, and other executors may have none.
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 1)


@contextmanager
def _worker_errors() -> Iterator[None]:
    try:
        yield
    except OptiholdError:
        raise
    except Exception as error:
        raise WorkerError(
            f"A worker could not finish its chunk ({type(error).__name__}: {error}). Check that "
            "the workers are alive and have Optihold and a C compiler. With a checkpoint, the "
            "same call carries on from the finished chunks."
        ) from error
