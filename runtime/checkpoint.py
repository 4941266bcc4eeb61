"""Finished chunks of a campaign on disk. The format is described in docs/campaigns.md."""

import dataclasses
import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from optihold.atomic import write_atomically
from optihold.runtime.arrays import Array
from optihold.runtime.results import BatchSolution, Failure, Solution

FORMAT = "optihold-chunk"
VERSION = 1

ChunkResult = BatchSolution | list[Solution | Failure]

_RECORDS = {record.__name__: record for record in (BatchSolution, Failure, Solution)}
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError, zipfile.BadZipFile)


def chunk_key(campaign: str, starts: Array, guesses: Sequence[tuple[Array, Array] | None]) -> str:
    """A digest of everything that a chunk's result depends on."""
    arrays = [starts, *(part for guess in guesses if guess is not None for part in guess)]
    layout = [VERSION, campaign, [guess is None for guess in guesses], [*map(np.shape, arrays)]]
    digest = hashlib.sha256(json.dumps(layout).encode())
    for array in arrays:
        digest.update(np.asarray(array, dtype="<f8").tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A folder with one file for each finished chunk, named by the chunk's key."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def save(self, key: str, result: ChunkResult) -> None:
        numbers = bytearray()
        header = {"format": FORMAT, "version": VERSION, "key": key}
        header["result"] = _pack(result, numbers)
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            archive.writestr("chunk.json", json.dumps(header))
            archive.writestr("numbers.bin", bytes(numbers))
        write_atomically(self._path(key), content.getvalue())

    def load(self, key: str) -> ChunkResult | None:
        """The stored result, or None if it is absent or in any way unsound."""
        try:
            # Reading a member checks its CRC.
            with zipfile.ZipFile(self._path(key)) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.filelist):
                    return None
                header = json.loads(archive.read("chunk.json"))
                numbers = archive.read("numbers.bin")
            if (header["format"], header["version"], header["key"]) != (FORMAT, VERSION, key):
                return None
            result = _unpack(header["result"], numbers)
        except _DAMAGE:
            return None
        return result if isinstance(result, BatchSolution) else list(result)

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.chunk"


def _pack(value: Any, numbers: bytearray) -> Any:
    """`value` as JSON, with the contents of its arrays appended to `numbers`."""
    if isinstance(value, np.ndarray):
        dtype, offset = value.dtype.newbyteorder("<"), len(numbers)
        numbers.extend(value.astype(dtype).tobytes())
        return {"dtype": dtype.str, "shape": value.shape, "offset": offset}
    if dataclasses.is_dataclass(value):
        fields = {f.name: _pack(getattr(value, f.name), numbers) for f in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields}
    if isinstance(value, list | tuple):
        return [_pack(item, numbers) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, numbers: bytes) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, numbers) for item in value)
    if not isinstance(value, dict):
        return value
    if "record" in value:
        fields = {name: _unpack(item, numbers) for name, item in value["fields"].items()}
        return _RECORDS[value["record"]](**fields)
    flat = np.frombuffer(numbers, value["dtype"], math.prod(value["shape"]), value["offset"])
    return flat.reshape(value["shape"]).copy()
