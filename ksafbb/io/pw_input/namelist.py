"""Fortran namelists, with the line of each value."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from ..text.words import at_line, integer, is_number, number, refuse_decimal_comma

T = TypeVar("T")
Index = tuple[int, ...]
Line = tuple[int, str]

_LONGEST_ARRAY = 1000
_MOST_TOKENS = 100_000
_START = re.compile(r" *(?:& *|\$(?=(?:control|system|electrons|ions|cell)\b))(?!end\b)([a-z]\w*)", re.IGNORECASE)
_TOKEN = re.compile(
    r""" \ *+ (?:
      (?P<comment> [!\#].* | $ )
    | (?P<end> [&$]end\b | /(?![\w.]) | [&$](?=\ *$) )
    | (?P<name> [a-z]\w*+ ) \ *+ (?: \( (?P<index> [^()]*+ ) \) )? \ *+ =
    | (?P<comma> [,;] )
    | (?P<repeat> \d++\* )? (?P<value> '(?:[^']|'')*+' | "(?:[^"]|"")*+" | [^\ ,;!'"=]++ )
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_LOGICAL = re.compile(r"\.?(t|true|f|false)\.?|\.[tf]\w*\.?", re.IGNORECASE)


class Value(NamedTuple):
    text: str  # without its quotes
    line: int


def logical(word: str) -> bool:
    if not _LOGICAL.fullmatch(word):
        raise ValueError(f"{word!r:.40} is neither .true. nor .false.")
    return word.lstrip(".")[0] in "tT"


class Namelists:
    """The keywords of all namelists together, in lower case. A scalar is held at the index (1,)."""

    def __init__(self) -> None:
        self.groups: list[str] = []
        self.values: dict[str, dict[Index, Value]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def line(self, name: str) -> int | None:
        return next((value.line for value in self.values.get(name, {}).values()), None)

    def array(self, name: str, convert: Callable[[str], T]) -> dict[Index, T]:
        converted = {}
        for index, value in self.values.get(name, {}).items():
            try:
                converted[index] = convert(value.text)
            except ValueError as error:
                raise ValueError(f"line {value.line}: {name}: {error}") from None
        return converted

    def _scalar(self, name: str, convert: Callable[[str], T], default: T) -> T:
        if set(self.values.get(name, ())) - {(1,)}:
            given = " ".join(value.text for value in self.values[name].values())
            raise ValueError(f"line {self.line(name)}: {name} takes one value and no index, not {given!r:.60}")
        return self.array(name, convert).get((1,), default)

    def real(self, name: str, default: float = 0.0) -> float:
        return self._scalar(name, number, default)

    def whole(self, name: str, default: int = 0) -> int:
        return self._scalar(name, integer, default)

    def flag(self, name: str, default: bool = False) -> bool:
        return self._scalar(name, logical, default)

    def text(self, name: str, default: str = "") -> str:
        return self._scalar(name, str.strip, default)

    def choice(self, name: str, default: str = "") -> str:
        return self.text(name, default).lower()

    def quote(self, name: str) -> str:
        """The assignment as a message shows it."""
        index, value = next(iter(self.values[name].items()))
        plain = is_number(value.text) or _LOGICAL.fullmatch(value.text)
        subscript = "" if index == (1,) else f"({','.join(map(str, index))})"
        return f"{name}{subscript}={value.text if plain else repr(value.text):.60}"


class _Assignment:
    """Spreads the values after one `name(index) =` over the array, as Fortran does."""

    def __init__(self, into: Namelists, name: str, subscripts: str | None) -> None:
        self.into, self.name = into, name.lower()
        self.first, *self.others = (
            integer(word.partition(":")[0].strip() or "1") for word in (subscripts or "").split(",")
        )
        self.count, self.filled = 0, False

    def add(self, value: Value, repeat: int) -> None:
        if self.count + repeat > _LONGEST_ARRAY:
            raise ValueError(f"{self.name:.40} has more than {_LONGEST_ARRAY} values: is its namelist closed with /?")
        for offset in range(self.count, self.count + repeat):
            self.into.values.setdefault(self.name, {})[self.first + offset, *self.others] = value
        self.count, self.filled = self.count + repeat, True

    def may_take(self, word: str) -> bool:
        """A bare word after the first value is a keyword that has lost its = sign."""
        return not self.count or self.name == "title" or not word[0].isalpha() or bool(_LOGICAL.fullmatch(word))

    def comma(self) -> None:
        """One with no value before it passes over an element."""
        self.count, self.filled = self.count + (not self.filled), False


def _tokens(line: str, position: int) -> Iterator[re.Match]:
    while token := _TOKEN.match(line, position):
        if token["comment"] is not None:
            return
        yield token
        position = token.end()
    rest = line[position:].strip()
    cause = "a quote is not closed in" if rest[0] in "'\"" else "expected name = value, not"
    raise ValueError(f"{cause} {line.strip()!r:.60}")


def _value(token: re.Match) -> tuple[str, bool]:
    """The text, and whether the slash that ends the namelist is joined to it."""
    word = token["value"]
    if word[0] in "'\"":
        return word[1:-1].replace(word[0] * 2, word[0]), False
    closes = word.endswith("/") and bool(is_number(word[:-1]) or _LOGICAL.fullmatch(word[:-1]))
    return word.removesuffix("/") if closes else word, closes


def _check_decimal_comma(line: str, position: int) -> None:
    """Fortran would take celldm(1)=10,26 for two numbers."""
    if pair := re.compile(r" *+([+-]?\d++,\d[\w+-]*+)(?!\.| *+, *+[+-]?[.\d])").match(line, position):
        refuse_decimal_comma(pair[1])


def split_namelists(text: str, is_card: Callable[[str], bool]) -> tuple[Namelists, list[Line]]:
    """The namelists, and the lines outside them."""
    namelists, outside = Namelists(), []
    inside, assignment, cost = False, None, 0
    for line_number, line in enumerate(text.split("\n"), 1):
        start = _START.match(line)
        inside = bool(start) or (inside and not is_card(line))
        if not inside:
            outside.append((line_number, line))
            continue
        with at_line(line_number):
            if start:
                if start[1].lower() in namelists.groups:
                    raise ValueError(f"&{start[1]:.40} comes a second time, and one job is needed")
                namelists.groups.append(start[1].lower())
                assignment = None
            for token in _tokens(line, start.end() if start else 0):
                repeat = integer(token["repeat"][:-1]) if token["repeat"] else 1
                if token["name"]:
                    assignment = _Assignment(namelists, token["name"], token["index"])
                    _check_decimal_comma(line, token.end())
                elif token["comma"] and assignment:
                    assignment.comma()
                elif token["value"]:
                    if assignment is None or not assignment.may_take(token["value"]):
                        raise ValueError(f"expected name = value, not {line.strip()!r:.60}")
                    word, closes = _value(token)
                    assignment.add(Value(word, line_number), repeat)
                    inside = not closes
                if (cost := cost + repeat) > _MOST_TOKENS:
                    raise ValueError(f"the namelists hold more than the limit of {_MOST_TOKENS} entries")
                if token["end"] or not inside:
                    inside = False
                    break
    return namelists, outside
