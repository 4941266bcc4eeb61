"""Users' names in pictures: as plain text, in a font that has their characters."""

from collections.abc import Iterable
from functools import cache

from matplotlib import rcParams
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font


def label(name: str, stand_in: str) -> str:
    """`name` as Matplotlib needs it, or `stand_in` if no installed font can show it."""
    return name.replace("$", r"\$") if can_draw(name) else stand_in


def can_draw(name: str) -> bool:
    return all(map(_family_with, name))


def families(names: Iterable[str]) -> list[str]:
    """The font families in force, then any more that these names need."""
    needed = (_family_with(character) for name in names for character in name)
    return list(dict.fromkeys([*rcParams["font.family"], *filter(None, needed)]))


def _family_with(character: str) -> str | None:
    preferred = (family for family in rcParams["font.family"] if _has(family, character))
    return next(preferred, None) or _installed_family_with(character)


@cache
def _installed_family_with(character: str) -> str | None:
    for font in sorted(fontManager.ttflist, key=lambda font: font.name):
        # The Last Resort font has a placeholder for every character.
        if font.style != "normal" or "lastresort" in font.name.replace(" ", "").lower():
            continue
        try:
            if get_font(font.fname).get_char_index(ord(character)) and _has(font.name, character):
                return font.name
        except (OSError, RuntimeError):  # Removed or damaged since Matplotlib listed it.
            continue
    return None


def _has(family: str, character: str) -> bool:
    try:
        file = findfont(FontProperties(family=[family]), fallback_to_default=False)
    except ValueError:
        return False
    return bool(get_font(file).get_char_index(ord(character)))
