"""How much flash an exported law takes on a Cortex-M4, estimated from its C with no compiler."""

import re

_COMMENT = re.compile(r"/\*.*?\*/|^#.*?$", re.DOTALL | re.MULTILINE)
_TABLE = re.compile(r"static const ([\w ]+?) \w+(?:\[\w*\])+ = \{(.*?)\};", re.DOTALL)
_NUMBER = re.compile(r"(?<![\w.])\d[\d.]*(?:e[+-]?\d+)?")
_TYPE_BYTES = {"char": 1, "short": 2, "double": 8}
_WORD = 4

# What code is made of. The bytes of each, in float and in double, were fitted from above to
# arm-none-eabi-gcc 12.2 at -Os, over laws of every family and many sizes.
_CODE = {
    "real literal": (r"(?<![\w.])\d+(?:\.\d*|e)[\de+-]*", 6.6, 2),
    "product": (r"(?<=[\w\])] )[*/]=?(?= )", 2.5, 34),
    "sum": (r"(?<=[\w\])] )[+-]=?(?=\s)|^\s+[+-](?= )", 3.8, 4.5),
    "indexing": (r"\[[^\]\[]*[a-z][^\]\[]*\]", 11, 10),
    "loop": (r"\b(?:for|while)\b", 14, 4),
    "branch": (r"\bif\b|\?|&&|\|\|", 12, 24),
    "call": (r"\b(?!for|if|while)[A-Za-z]\w*\(", 1, 1),
}


def flash_bytes(source: str, precision: str) -> int:
    """Code and constants, without the compiler's own helpers."""
    code = _COMMENT.sub("", source)
    total = 0.0
    for kind, entries in _TABLE.findall(code):
        size = _TYPE_BYTES.get(kind.split()[-1], _WORD) * len(_NUMBER.findall(entries))
        total += size + -size % _WORD
    code = _TABLE.sub("", code)
    for pattern, in_float, in_double in _CODE.values():
        count = len(re.findall(pattern, code, re.MULTILINE))
        total += count * (in_float if precision == "float" else in_double)
    return round(total)
