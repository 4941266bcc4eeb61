"""The law file: versioned JSON with a checksum. docs/law-format.md describes it."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from optihold import limits
from optihold.base.atomic import write_atomically
from optihold.errors import FileFormatError, InputError, LimitError
from optihold.runtime.laws import schema
from optihold.runtime.laws.data import LawData

FORMAT = "optihold-law"
_SMALLER = "Design a smaller law, or check that this is the right file."


def save_law(law: LawData, path: str | os.PathLike[str]) -> Path:
    """Write `law` to `path`, atomically."""
    body = schema.encode_law(law)
    head = json.dumps(
        {"format": FORMAT, "version": schema.version_for(law), "sha256": _checksum(body)}
    )
    fields = ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in body.items())
    text = f'{head[:-1]}, "law": {{\n{fields}\n}}}}'
    limits.check_limit("The law file's size in bytes", len(text), limits.MAX_FILE_BYTES, _SMALLER)
    return write_atomically(path, text)


def read_law(path: str | os.PathLike[str]) -> LawData:
    """The content of a law file of this version or an earlier one."""
    document = _parse(_read(Path(path)), path)
    version: Any = document.get("version")
    if isinstance(version, int) and version > schema.VERSION:
        raise FileFormatError(
            f"{path} has format version {version}, newer than this release reads "
            f"({schema.VERSION}). Upgrade Optihold."
        )
    try:
        if version not in (schema.VERSION, *schema.MIGRATIONS):
            raise ValueError(f"its version is {version!r:.20}")
        if document["sha256"] != _checksum(document["law"]):
            raise ValueError("its checksum does not match its content")
        if unknown := schema.unknown_families(document["law"]):
            raise FileFormatError(
                f"{path} uses the law family {min(unknown)!r:.40}, which needs a newer release. "
                "Upgrade Optihold."
            )
        return schema.decode_law(document["law"], int(version))
    except (LimitError, FileFormatError):
        raise
    except KeyError as error:
        raise _damaged(path, f"{error} is missing or unknown") from None
    except (TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise _damaged(path, str(error).rstrip(".")) from None


def _read(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        limits.check_limit(f"The size of {path} in bytes", size, limits.MAX_FILE_BYTES, _SMALLER)
        with path.open("rb") as file:
            return file.read(size or limits.MAX_FILE_BYTES)  # A pipe or a device has no size.
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Pass the path of a saved law."
        ) from error


def _parse(content: bytes, path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        opening = f'{{"format": "{FORMAT}"'.encode()
        if FORMAT.encode() in content or opening.startswith(content):
            raise _damaged(path, "it is truncated or is no longer valid JSON") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FileFormatError(f"{path} is not an Optihold law. Pass a file written by law.save().")
    return document


def _checksum(body: Any) -> str:
    canonical = json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _damaged(path: str | os.PathLike[str], cause: str) -> FileFormatError:
    return FileFormatError(f"{path} is damaged: {cause}. Restore it, or save the law again.")
