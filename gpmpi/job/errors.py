"""The parts that messages about mistakes share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

_LISTED = 12


def shorten(text: str, length: int = 60) -> str:
    """The user's text, fit for one line of a terminal."""
    text = text if len(text) <= length else text[: length - 3] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe(value: Any) -> str:
    if isinstance(value, str):
        return f'"{shorten(value)}"'
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return f"a list of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    return "a table" if isinstance(value, Mapping) else shorten(str(value))


def listing(words: Iterable[str]) -> str:
    words = list(words)
    return ", ".join(map(shorten, words[:_LISTED])) + (", ..." if len(words) > _LISTED else "")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown word: the nearest known one, or else all of them."""
    known = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in reversed(known)}
    nearest = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1)
    if nearest:
        return f" Did you mean '{shorten(by_folded[nearest[0]])}'?"
    return f" Known here: {listing(known)}." if known else ""
