"""Writing a file so that readers see the old content or the new, never a part."""

import os
import uuid
from pathlib import Path

from optihold.errors import OptiholdError


class WriteError(OptiholdError, OSError):
    """A file could not be written. What was there before is untouched."""


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Replace `path` by `content` (text as UTF-8), making its folder if needed."""
    target = Path(path)
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise WriteError(
            f"Cannot write {target}: {error.strerror}. Choose a writable path with free space."
        ) from error
    return target
