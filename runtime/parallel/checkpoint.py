"""Finished chunks of a campaign on disk. The format is described in docs/campaigns.md."""

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.base.atomic import write_atomically
from optihold.runtime.parallel import chunk_keys
from optihold.runtime.parallel.chunk_keys import Guesses
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.options import Options
from optihold.runtime.solvers.results import BatchSolution, Failure, Solution

FORMAT = "optihold-chunk"
VERSION = 2

ChunkResult = BatchSolution | list[Solution | Failure]

# The file's name for each kind of record, and its keys. Renaming a class or field changes only the
# right-hand sides. Warnings are left out: they are worded anew from what is here.
_RECORDS: dict[str, tuple[type, dict[str, str]]] = {
    "batch": (
        BatchSolution,
        {
            "first_inputs": "u0",
            "costs": "cost",
            "converged": "converged",
            "iterations": "iterations",
            "reasons": "reasons",
            "work": "work",
            "integration_errors": "integration_error",
            "broken_assumptions": "broken_assumptions",
        },
    ),
    "failure": (Failure, {"reason": "reason", "work": "work"}),
    "trajectory": (
        Solution,
        {
            "x": "x",
            "u": "u",
            "p": "p",
            "cost": "cost",
            "state_cost": "state_cost",
            "cost_to_go": "cost_to_go",
            "gain": "gain",
            "u_unsaturated": "u_unsaturated",
            "gain_unsaturated": "gain_unsaturated",
            "iterations": "iterations",
            "residual": "residual",
            "second_order": "second_order",
            "tail_error": "tail_error",
            "integration_error": "integration_error",
            "h": "h",
            "steps": "steps",
            "method": "method",
            "local_optima": "local_optima",
            "iterates": "iterates",
            "work": "work",
        },
    ),
}
# Keys that only the trajectories of problems with limits, rates or a delay have.
_OPTIONAL = {"previous": "previous", "multipliers": "multipliers", "margins": "margins"}
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError, zipfile.BadZipFile)


class Stored(NamedTuple):
    """A chunk's result, and whether this release wrote it."""

    result: ChunkResult
    current: bool


class Checkpoint:
    """A folder with one file for each finished chunk, named by the chunk's key."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def save(self, key: str, result: ChunkResult) -> None:
        numbers = bytearray()
        header = {"format": FORMAT, "version": VERSION, "release": _release(), "key": key}
        header["result"] = _pack(result, numbers)
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("chunk.json", json.dumps(header))
            archive.writestr("numbers.bin", bytes(numbers))
        write_atomically(self._path(key), content.getvalue())

    def load(self, key: str) -> ChunkResult | None:
        """The stored result, or None if it is absent or in any way unsound."""
        stored = self.read(key)
        return None if stored is None else stored.result

    def read(self, key: str) -> Stored | None:
        """As `load`, with the result's origin."""
        try:
            # Reading a member checks its CRC.
            with zipfile.ZipFile(self._path(key)) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.filelist):
                    return None
                header = _migrated(json.loads(archive.read("chunk.json")))
                numbers = archive.read("numbers.bin")
            if (header["format"], header["version"], header["key"]) != (FORMAT, VERSION, key):
                return None
            result = _unpack(header["result"], numbers)
            result = result if isinstance(result, BatchSolution) else list(result)
            return Stored(result, header["release"] == _release())
        except _DAMAGE:
            return None

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.chunk"


class CampaignStore:
    """One campaign's chunks in a checkpoint, under the keys of every version."""

    def __init__(
        self, checkpoint: Checkpoint, problem: SampledProblem, options: Options, whole: bool
    ) -> None:
        self._checkpoint = checkpoint
        self._campaign = chunk_keys.campaign_key(problem, options, whole)
        keys = (path.stem for path in checkpoint.folder.glob("*.chunk"))
        self._keys_v1 = {key for key in keys if not key.startswith(chunk_keys.PREFIX)}
        self._v1 = chunk_keys.campaign_keys_v1(problem, options, whole) if self._keys_v1 else []

    def find(self, starts: Array, guesses: Guesses) -> Stored | None:
        if stored := self._checkpoint.read(chunk_keys.chunk_key(self._campaign, starts, guesses)):
            return stored
        for place, campaign in enumerate(self._v1):
            key = chunk_keys.chunk_key_v1(campaign, starts, guesses)
            if key in self._keys_v1 and (stored := self._checkpoint.read(key)):
                self._v1.insert(0, self._v1.pop(place))
                return stored
        return None

    def save(self, starts: Array, guesses: Guesses, result: ChunkResult) -> None:
        self._checkpoint.save(chunk_keys.chunk_key(self._campaign, starts, guesses), result)


@cache
def _release() -> str:
    return version("optihold")


def _migrated(header: Any) -> Any:
    """A header of any earlier version, brought to the present one."""
    if header["version"] == 1:
        result = header["result"]
        result = [*map(_from_v1, result)] if isinstance(result, list) else _from_v1(result)
        header = header | {"version": 2, "release": None, "result": result}
    return header


def _from_v1(record: Any) -> dict[str, Any]:
    """Version 1 recorded no work, and for a batch neither errors nor broken assumptions."""
    fields = record["fields"]
    if record["record"] != "BatchSolution":
        kind = {"Solution": "trajectory", "Failure": "failure"}[record["record"]]
        return {"kind": kind, **fields, "work": 0.0}
    unrecorded = dict.fromkeys(("work", "integration_errors", "broken_assumptions"), ())
    renamed = {"first_inputs": fields["u0"], "costs": fields["cost"]}
    return {"kind": "batch", **fields, **renamed, **unrecorded}


def _pack(value: Any, numbers: bytearray) -> Any:
    """`value` as JSON, with the contents of its arrays appended to `numbers`."""
    if isinstance(value, np.ndarray):
        dtype, offset = value.dtype.newbyteorder("<"), len(numbers)
        numbers.extend(value.astype(dtype).tobytes())
        return {"dtype": dtype.str, "shape": value.shape, "offset": offset}
    if isinstance(value, list | tuple):
        return [_pack(item, numbers) for item in value]
    if isinstance(value, Mapping):
        return {"named": _pack(list(value.items()), numbers)}
    for kind, (record, keys) in _RECORDS.items():
        if isinstance(value, record):
            if isinstance(value, Solution) and value.previous is not None:
                keys = keys | _OPTIONAL
            entries = {key: _pack(getattr(value, name), numbers) for key, name in keys.items()}
            return {"kind": kind, **entries}
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, numbers: bytes) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, numbers) for item in value)
    if not isinstance(value, dict):
        return value
    if "named" in value:
        return dict(_unpack(value["named"], numbers))
    if "kind" in value:
        record, keys = _RECORDS[value["kind"]]
        keys = keys | {key: name for key, name in _OPTIONAL.items() if key in value}
        return record(**{name: _unpack(value[key], numbers) for key, name in keys.items()})
    flat = np.frombuffer(numbers, value["dtype"], math.prod(value["shape"]), value["offset"])
    return flat.reshape(value["shape"]).copy()
