"""An expression's text as tokens, with the signs that people paste from papers turned into plain ones."""

from __future__ import annotations

import re
from typing import NamedTuple

from gpmpi.job import limits
from gpmpi.job.entry import plain_name
from gpmpi.job.text import INVISIBLE, MINUS_SIGNS
from gpmpi.job.wording import Mistake, shorten

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_DIGITS = r"[0-9]++(?:_[0-9]++)*+"
_NAME = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*+"
_TOKEN = re.compile(
    rf"""(?P<space>[\s{INVISIBLE}]++)
    |(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+{MINUS_SIGNS}]?[0-9]++)?
        (?:[ij](?![^\W{_RAISED}]))?)
    |(?P<conjugate>[hHcC]\.\ ?[cC]\b\.?)
    |(?P<name>{_NAME})
    |(?P<raised>⁻?[{_RAISED}]++)
    |(?P<sign>\^?†|\^\{{†\}}|\*\*|.)""",
    re.X | re.S,
)
_SIGNS = {
    **{sign: sign for sign in "+-*/^()[]<>,†√"},
    **dict.fromkeys(MINUS_SIGNS, "-"),
    **dict.fromkeys("×·⋅∗∙", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("⟨〈\u2329", "<"),
    **dict.fromkeys("⟩〉\u232a", ">"),
    **dict.fromkeys(("^†", "^{†}"), "†"),
    "**": "^",
}
_HINTS = {
    "|": "Write abs(x) for |x|.",
    "'": "Write dag(a) for the adjoint.",
    "⁺": "Write dag(a) for the adjoint.",
    "\\": "Write no LaTeX: dag(a) for the adjoint, and gamma or γ for a Greek name.",
    "{": "Group with round brackets.",
    ".": "Write dag(a) and sqrt(x), with no dots.",
    "=": "Write only the right-hand side.",
    "@": "Write * for a product of operators.",
    ";": 'Write a list as ["a", "b"].',
    "%": "Write a share as a number, such as 0.05.",
}
_PLAIN_MINUS = dict.fromkeys(map(ord, MINUS_SIGNS), "-")


class Token(NamedTuple):
    kind: str  # number, name, raised, conjugate, end, or the sign itself
    text: str
    start: int
    end: int


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None and text.isidentifier()


def tokenize(text: str) -> list[Token]:
    if len(text) > limits.CHARACTERS:
        raise Mistake(f"the expression is longer than the limit of {limits.CHARACTERS:,} characters.")
    tokens = [_token(found) for found in _TOKEN.finditer(text) if found.lastgroup != "space"]
    return [*tokens, Token("end", "", len(text), len(text))]


def excerpt(text: str, position: int) -> str:
    start = max(position - 25, 0)
    return '"' + "..." * bool(start) + shorten(" ".join(text[start : start + 200].split())) + '"'


def _token(found: re.Match[str]) -> Token:
    kind, text = str(found.lastgroup), found[0]
    if kind != "sign":
        return Token(kind, plain_name(text).translate(_PLAIN_MINUS), *found.span())
    sign = _SIGNS.get(text) or _SIGNS.get(plain_name(text))
    if sign is None:
        where = excerpt(found.string, found.start())
        raise Mistake(f"'{shorten(text)}' has no meaning in {where}. {_HINTS.get(text, '')}".strip())
    return Token(sign, text, *found.span())
