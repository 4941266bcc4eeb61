"""Changing the words and numbers of C text, and never its comments or strings."""

import re
from collections.abc import Callable

import numpy as np

from optihold.errors import InputError

COMMENT = r"/\*.*?\*/"
_TOKEN = re.compile(
    rf'(?P<text>{COMMENT}|"[^"\n]*"|<\w+\.h>)|(?P<word>[A-Za-z_]\w*)(?=(?P<call>\()?)'
    r"|(?P<number>\.?\d(?:[eEpP][+-]|[\w.])*)",
    re.DOTALL,
)
_BY_PRECISION = re.compile(r"(?<!#define )BY_PRECISION\(([^,()]+), ([^,()]+)\)")
_LIBRARY = re.compile(
    r"a?(sin|cos|tan)h?|atan2|ceil|copysign|erfc?|exp|fabs|floor|fmax|fmin|fmod|log|pow|sqrt"
)
_FLOAT = np.finfo(np.float32)


def words(text: str) -> set[str]:
    return {found["word"] for found in _TOKEN.finditer(text) if found["word"]}


def rename_functions(text: str, rename: Callable[[str], str]) -> str:
    return _TOKEN.sub(lambda it: it[0] if it["call"] is None else rename(it[0]), text)


def in_precision(text: str, precision: str) -> str:
    """Source that is written in double, as it is or with no double left in it."""
    if precision == "double":
        return _BY_PRECISION.sub(r"\1", text)
    return _TOKEN.sub(_in_float, _BY_PRECISION.sub(r"\2", text))


def _in_float(token: re.Match[str]) -> str:
    text = token[0]
    if token["word"]:
        # A macro may be handed a function's name, which is then the last of its arguments.
        is_function = token["call"] or token.string.startswith(")\n", token.end())
        if is_function and _LIBRARY.fullmatch(text):
            return f"{text}f"
        return "float" if text == "double" else re.sub("^DBL_", "FLT_", text)
    is_hexadecimal = text.startswith("0x")
    if (
        token["text"]
        or text.endswith("f")
        or not re.search("p" if is_hexadecimal else "[.e]", text)
    ):
        return text
    value = float.fromhex(text) if is_hexadecimal else float(text)
    if value and not float(_FLOAT.tiny) <= value <= float(_FLOAT.max):
        raise InputError(
            f"The plant's equations or their derivatives hold the number {text}, which a float "
            'cannot. Choose units that bring it nearer to 1, or use precision="double".'
        )
    return f"{text}f"
