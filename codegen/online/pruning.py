"""Leaving out of a C file whatever its entry points never reach, for the reader and for flash."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from optihold.codegen.online.amalgamation import BANNER
from optihold.codegen.online.tokens import COMMENT, words

_COMMENTS = re.compile(COMMENT, re.DOTALL)
_ATTRIBUTE = re.compile(r"__attribute__\(\(.*?\)\)+")
_EMPTY_BRANCHES = re.compile(r"^#if.*\n+(#el(if|se).*\n+)*#endif.*\n", re.MULTILINE)


class _Item(NamedTuple):
    """Something at file scope, with the comment above it. One that defines nothing always stays."""

    text: str
    code: str
    defines: set[str]


def prune(source: str, entry_points: Iterable[str]) -> str:
    items = [_Item(text, code, _defined(code, source)) for text, code in _split(source)]
    uses = [words(item.code) for item in items]
    wanted, kept = set(entry_points), set[int]()
    while more := [
        k
        for k, item in enumerate(items)
        if k not in kept and item.code and (not item.defines or item.defines & wanted)
    ]:
        kept.update(more)
        wanted.update(*(uses[k] for k in more))
    # A comment that stands alone introduces what follows it, and goes if all of that does.
    texts, in_section, in_file = list[str](), False, False
    for k, item in reversed([*enumerate(items)]):
        if item.text.startswith(BANNER):
            texts += [item.text] * in_file
            in_section = in_file = False
        elif not item.text.strip() or k in kept or (not item.code and in_section):
            texts.append(item.text)
            in_file |= k in kept and bool(item.defines)
        if item.text.strip():
            in_section = bool(item.code) and (in_section or k in kept)
    text, changes = "".join(reversed(texts)), 1
    while changes:
        text, changes = _EMPTY_BRANCHES.subn("", text)
    return re.sub(r"\n{3,}", "\n\n", text).rstrip() + "\n"


def _split(source: str) -> Iterator[tuple[str, str]]:
    """Each item's text, and that without its comments. A blank line is an item too."""
    bare = _COMMENTS.sub(lambda found: "\0" + "\n\0" * found[0].count("\n"), source)
    text, code, depth = list[str](), list[str](), 0
    for line, marked in zip(source.split("\n"), bare.split("\n"), strict=True):
        if not marked and not code:
            yield from (("".join(text), ""), ("\n", ""))
            text = []
            continue
        text.append(line + "\n")
        if stripped := marked.replace("\0", "").strip():
            code.append(stripped)
            depth += sum(map(stripped.count, "({")) - sum(map(stripped.count, ")}"))
        if not stripped or stripped.endswith("\\"):
            continue
        if code[0].startswith(("#", "BY_LANE")) or (depth == 0 and stripped[-1] in ";}"):
            yield "".join(text), "\n".join(code)
            text, code, depth = [], [], 0
    yield "".join(text), "\n".join(code)


def _defined(code: str, source: str) -> set[str]:
    if code.startswith("#") or not code:
        return set(re.findall(r"^#(?:define|undef) (\w+)", code))
    if code.startswith("BY_LANE"):
        return set(re.findall(r"\b(?:lane|library)_\w+", code)[:1])
    code = _ATTRIBUTE.sub("", code)
    if re.match(r"(typedef )?enum", code):
        names = set(re.findall(r"[{,}]\s*(\w+)", code))
        for macro in re.findall(r"(OH_\w+)\(OH_AS", code):  # Its list is pasted to OH_.
            body = re.search(rf"#define {macro}\(X\)(.*\\\n)*.*", source)
            names |= {f"OH_{name}" for name in re.findall(r" X\((\w+)", body[0] if body else "")}
        return names
    if code.startswith("typedef") and "{" in code:
        return set(re.findall(r"(\w+);$", code))
    return set(re.findall(r"\w+", re.split(r"[(\[={;]", code)[0])[-1:])
