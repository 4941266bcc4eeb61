"""Numbers, tables, names and comments as C text that no value or user's word can break."""

import copy
import json
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optihold.errors import InputError

TEMPLATES = Path(__file__).with_name("templates")


@dataclass(frozen=True)
class Printer:
    """Writes C for a law of n states and m inputs. Every name at file scope starts with `name`."""

    name: str
    real: str
    n: int
    m: int

    def __post_init__(self) -> None:
        if self.real not in ("double", "float"):
            raise InputError(f'precision must be "double" or "float"; got {self.real!r}.')
        pattern = r"[A-Za-z](_?[A-Za-z0-9]){0,63}"
        if not isinstance(self.name, str) or not re.fullmatch(pattern, self.name):
            raise InputError(
                f"name {self.name!r} cannot name a C function. Use up to 64 ASCII letters and "
                "digits, starting with a letter, with single underscores between them."
            )
        if _is_reserved(self.name):
            raise InputError(
                f"name {self.name!r} is taken in C or C++. Choose another, such as "
                f"'{self.name}_law'."
            )

    def part(self, suffix: str, n: int, m: int) -> "Printer":
        """For a function of n arguments and m outputs within the law, with names of its own."""
        part = copy.copy(self)  # Only the user's own name has to pass the checks.
        vars(part).update(name=self.name + suffix, n=n, m=m)
        return part

    def fill(self, template: Path, **values: object) -> str:
        """A template with `values` filled in, and $name, $real, $n, $m and the literals' $f."""
        common = vars(self) | {"f": "f" if self.real == "float" else ""}
        return Template(template.read_text(encoding="utf-8")).substitute(common | values)

    def number(self, value: float, *, towards: float = 0) -> str:
        """The shortest literal for `value`. `towards` = ±1 rounds a float up or down."""
        if self.real == "double":
            return repr(float(value))
        if abs(value) >= float(np.finfo(np.float32).max):
            raise InputError(
                f'The law holds {value:g}, too large for a float. Use precision="double".'
            )
        single = np.float32(value)
        if (float(single) - value) * towards < 0:
            single = np.nextafter(single, np.float32(towards * np.inf))
        return f"{single!s}f"

    def tables(self, **arrays: NDArray[Any]) -> list[str]:
        """Constant arrays ${name}_label: of reals, or of the shortest integers that will do."""
        return [self._table(label, array) for label, array in arrays.items()]

    def _table(self, label: str, array: NDArray[Any]) -> str:
        kind = self.real
        if array.dtype.kind == "i":
            most = array.max(initial=0)
            kind = "unsigned char" if most < 2**8 else "unsigned short" if most < 2**16 else "int"
        shape = "".join(f"[{length}]" for length in array.shape)
        rows = [self._braced(row) + "," for row in array]
        body = "\n".join(_wrapped(row) for row in (rows if array.ndim > 1 else [" ".join(rows)]))
        return f"static const {kind} {self.name}_{label}{shape} = {{\n{body}\n}};\n"

    def _braced(self, item: Any) -> str:
        if np.ndim(item):
            return "{" + ", ".join(self._braced(inner) for inner in item) + "}"
        return str(item) if isinstance(item, np.integer) else self.number(item)


def quoted(text: str) -> str:
    """A user's text for a comment: ASCII on one line, with no comment marker or trigraph."""
    escaped = json.dumps(text[:200])
    return re.sub(r"(?<=\*)/|/(?=\*)|(?<=\?)\?", lambda found: f"\\u{ord(found[0]):04x}", escaped)


def _wrapped(text: str) -> str:
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )


def _is_reserved(name: str) -> bool:
    lines = (TEMPLATES / "reserved.txt").read_text(encoding="utf-8").splitlines()
    words = " ".join(line for line in lines if not line.startswith("#")).split()
    return re.fullmatch("|".join(words), name) is not None
