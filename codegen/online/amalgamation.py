"""Joining a C file with its headers, and settling the conditionals that its macros decide."""

import operator
import re
from collections.abc import Mapping

_GUARD = re.compile(r"#ifndef (OPTIHOLD_\w+)\n#define \1\n(.*)#endif\n*\Z", re.DOTALL)
_HEAD = re.compile(r"/\*.*?\*/\n", re.DOTALL)
_DIRECTIVE = re.compile(r"#(\w+) *(.*?) *(/\*.*)?$")
_TEST = re.compile(r"(\w+) (==|<=|>) (\d+)")
_RELATIONS = {"==": operator.eq, "<=": operator.le, ">": operator.gt}

BANNER = "/* ======== "


def amalgamate(files: Mapping[str, str], *units: str) -> str:
    """The units in turn, with each of the `files` in the place where it is first included."""
    joiner = _Joiner(files)
    for unit in units:
        joiner.add(unit)
    return "\n".join([*(f"#include {name}" for name in sorted(joiner.system)), "", *joiner.lines])


class _Joiner:
    def __init__(self, files: Mapping[str, str]) -> None:
        self._files, self._seen = files, set[str]()
        self.lines: list[str] = []
        self.system: set[str] = set()
        self._macros: dict[str, str] = {}  # Those that are defined whatever the compiler is.
        # For each open conditional: "open" if the compiler must decide it, "chosen" inside the
        # branch that holds, "seeking" before that branch, and "over" after it.
        self._conditionals: list[str] = []

    def add(self, name: str) -> None:
        if name in self._seen:
            return
        self._seen.add(name)
        text = _GUARD.sub(r"\2", self._files[name])
        head = found[0] if (found := _HEAD.match(text)) else ""
        banner: str | None = f"\n{BANNER}{name} ======== */\n{head}"
        for line in text.removeprefix(head).splitlines():
            word, rest = it.group(1, 2) if (it := _DIRECTIVE.match(line)) else ("", "")
            if word in ("if", "ifdef", "ifndef", "elif", "else", "endif"):
                if not (line := self._conditional(word, rest, line)):
                    continue
            elif {"seeking", "over"}.intersection(self._conditionals):
                continue
            elif word == "include" and rest.startswith("<"):
                self.system.add(rest)
                continue
            elif word == "include" and (header := self._header(rest)) in self._files:
                if header not in self._seen and banner is None:
                    banner = f"\n{BANNER}{name}, continued ======== */\n"
                self.add(header)
                continue
            elif word in ("define", "undef"):
                self._note(word, rest)
            if banner is not None and line:
                self.lines.append(banner)
                banner = None
            self.lines.append(line)

    def _header(self, written: str) -> str:
        return self._macros.get(written, written).strip('"')

    def _note(self, word: str, rest: str) -> None:
        name, _, value = rest.partition(" ")
        self._macros.pop(name, None)
        if word == "define" and "open" not in self._conditionals:
            self._macros[name] = value

    def _conditional(self, word: str, rest: str, line: str) -> str:
        """What is left of a line of a conditional."""
        stack = self._conditionals
        if word.startswith("if"):
            stack.append("over" if {"seeking", "over"}.intersection(stack) else "seeking")
        before = stack[-1]
        if word == "endif":
            stack.pop()
        elif before == "chosen":
            stack[-1] = "over"
        elif before == "seeking":
            tests = {"ifdef": f"defined({rest})", "ifndef": f"!defined({rest})", "else": "1"}
            holds = self._holds(tests.get(word, rest))
            stack[-1] = "open" if holds is None else "chosen" if holds else "seeking"
            return line.replace("#elif", "#if") if holds is None else ""
        return line if before == "open" else ""

    def _holds(self, condition: str) -> bool | None:
        """None if that is not known yet."""
        for separator, decisive in ((" || ", True), (" && ", False)):
            if separator in condition:
                parts = {self._holds(part) for part in condition.split(separator)}
                return decisive if decisive in parts else None if None in parts else not decisive
        if condition.startswith("!"):
            return None if (holds := self._holds(condition[1:])) is None else not holds
        if condition.startswith("defined("):
            return condition.removeprefix("defined(")[:-1] in self._macros or None
        name, relation, number = (
            it.groups() if (it := _TEST.fullmatch(condition)) else (condition, ">", "0")
        )
        value = self._macros.get(name, name)
        return _RELATIONS[relation](int(value), int(number)) if value.isdigit() else None
