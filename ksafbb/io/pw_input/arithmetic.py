"""Parses the arithmetic that pw.x allows in positions: + - * / ^ and brackets."""

import math
import re

from ..text.words import is_number, number, refuse_decimal_comma

_LONGEST = 200  # characters, which also bounds the depth of the recursion
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|.", re.IGNORECASE)


def value_of(word: str) -> float:
    """Return the value of a number or an expression, without evaluating any text as code."""
    if is_number(word):
        return number(word)
    refuse_decimal_comma(word)
    tokens = ["", *reversed(_TOKEN.findall(word[:_LONGEST]))]  # a stack, with the end at its bottom
    try:
        value = _sum(tokens)
        if len(word) <= _LONGEST and tokens == [""] and math.isfinite(value):
            return value
    except (ArithmeticError, ValueError):
        pass
    raise ValueError(f"{word!r:.40} is not a finite number, nor arithmetic that gives one")


def _sum(tokens: list[str]) -> float:
    value = _product(tokens)
    while tokens[-1] in ("+", "-"):
        value += _product(tokens)  # which takes the sign
    return value


def _product(tokens: list[str]) -> float:
    value = _power(tokens)
    while tokens[-1] in ("*", "/"):
        value = value * _power(tokens) if tokens.pop() == "*" else value / _power(tokens)
    return value


def _power(tokens: list[str]) -> float:
    """Parse a signed power: -2^2 is -4, and 2^3^2 is 2^9."""
    token = tokens.pop()
    if token in ("+", "-"):
        return _power(tokens) * (-1 if token == "-" else 1)
    value = _sum(tokens) if token == "(" else number(token)
    if token == "(" and tokens.pop() != ")":
        raise ValueError("a bracket is not closed")
    if tokens[-1] == "^":
        tokens.pop()
        return math.pow(value, _power(tokens))
    return value
