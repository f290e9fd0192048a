"""Parses Fortran namelists, and keeps the line of each value."""

import copy
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from ..text.words import at_line, integer, refuse_decimal_comma
from .fortran import is_real, logical, real

T = TypeVar("T")
Index = tuple[int, ...]
Line = tuple[int, str]

GROUPS = ("control", "system", "electrons", "ions", "cell", "fcp", "rism")  # pw.x's, in the order that it reads them

_LONGEST_ARRAY = 1000
_MOST_TOKENS = 100_000
_START = re.compile(r" *(?:& *|\$(?=(?:control|system|electrons|ions|cell)\b))(?!end\b)([a-z]\w*)", re.IGNORECASE)
_TOKEN = re.compile(
    r""" \ *+ (?:
      (?P<comment> [!\#].* | $ )
    | (?P<end> [&$]end\b | /(?![\w.]) | [&$](?=\ *$) )
    | (?P<name> [a-z]\w*+ ) \ *+ (?: \( (?P<index> [^()]*+ ) \) )? \ *+ =
    | (?P<comma> [,;] )
    | (?P<nulls> \d++ ) \* (?=[\ ,;/!]|$)
    | (?P<repeat> \d++\* )? (?P<value> '(?:[^']|'')*+' | "(?:[^"]|"")*+" | [^\ ,;!'"=]++ )
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_COMMA_IN_NUMBER = re.compile(r" *+([+-]?\d++,\d[\w+-]*+)(?!\.| *+, *+[+-]?[.\d])")
_OF_WHOLE_NUMBERS = ("angle1", "angle2")  # arrays in which 0,180 is two values, and no decimal comma
_CLOSED = re.compile(r"""(?:[^'"!#]++|'[^']*+'|"[^"]*+")*+""")  # a line up to its comment, or to a quote left open
_PLAIN_LOGICAL = re.compile(r"\.?(t|true|f|false)\.?|\.[tf]\w*\.?", re.IGNORECASE)


class Value(NamedTuple):
    text: str  # without its quotes
    line: int
    group: str  # the namelist that holds it
    quoted: bool = False


def _is_plain(word: str) -> bool:
    """Tell whether a word is a number or a logical, and so cannot be a keyword or a path."""
    return is_real(word) or _PLAIN_LOGICAL.fullmatch(word) is not None


def _as_value(value: Any, group: str) -> Value:
    if isinstance(value, bool):
        return Value(".true." if value else ".false.", 0, group)
    return Value(value, 0, group, quoted=True) if isinstance(value, str) else Value(f"{value:.14g}", 0, group)


class Namelists:
    """Holds the keywords of all namelists together, in lower case. A scalar has the index (1,)."""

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
        return self._scalar(name, real, default)

    def whole(self, name: str, default: int = 0) -> int:
        return self._scalar(name, integer, default)

    def flag(self, name: str, default: bool = False) -> bool:
        return self._scalar(name, logical, default)

    def text(self, name: str, default: str = "") -> str:
        return self._scalar(name, str.strip, default)

    def choice(self, name: str, default: str = "") -> str:
        return self.text(name, default).lower()

    def copy(self) -> "Namelists":
        return copy.deepcopy(self)

    def remove(self, *names: str) -> None:
        for name in names:
            self.values.pop(name, None)

    def assign(self, group: str, **values: Any) -> None:
        """Replace keywords. A dict gives an array's entries by index, and None removes the keyword."""
        self.remove(*values)
        for name, value in values.items():
            if value is not None:
                entries = value if isinstance(value, dict) else {1: value}
                self.values[name] = {
                    index if isinstance(index, tuple) else (index,): _as_value(entry, group)
                    for index, entry in entries.items()
                }

    def as_text(self, required: Sequence[str], arrays: Collection[str]) -> str:
        """Write the namelists in pw.x's order, the `required` ones even if empty. `arrays` always get their index."""
        rows: dict[str, list[str]] = {group: [] for group in required}
        for name, entries in self.values.items():
            for index, value in entries.items():
                subscript = f"({','.join(map(str, index))})" if name in arrays or index != (1,) else ""
                is_string = value.quoted or not _is_plain(value.text)
                text = "'{}'".format(value.text.replace("'", "''")) if is_string else value.text
                rows.setdefault(value.group, []).append(f"  {name}{subscript} = {text}\n")
        order = [*(group for group in GROUPS if group in rows), *(group for group in rows if group not in GROUPS)]
        return "".join(f"&{group}\n{''.join(rows[group])}/\n" for group in order)

    def quote(self, name: str, index: Index | None = None) -> str:
        """Show an assignment for a message, by default the keyword's first."""
        index = index or next(iter(self.values[name]))
        text = self.values[name][index].text
        subscript = "" if index == (1,) else f"({','.join(map(str, index)):.40})"
        return f"{name}{subscript}={text if _is_plain(text) else repr(text):.60}"


class _Assignment:
    """Spreads the values after one `name(index) =` over the array, as Fortran does."""

    def __init__(self, into: Namelists, name: str, subscripts: str | None) -> None:
        self.into, self.name = into, name.lower()
        sections = [[part.strip() for part in word.split(":")] for word in (subscripts or "").split(",")]
        self.start = [integer(first or "1") for first, *_ in sections]
        # The values run along the first index that is a section, first:last:stride, or else along the first index.
        self.axis = next((axis for axis, parts in enumerate(sections) if len(parts) > 1), 0)
        self.stride = integer("".join(sections[self.axis][2:3]) or "1")
        self.count, self.filled = 0, False

    def add(self, value: Value | None, repeat: int) -> None:
        """Assign a value to the next `repeat` elements. None, Fortran's null value, passes over them."""
        if self.count + repeat > _LONGEST_ARRAY:
            raise ValueError(f"{self.name:.40} has more than {_LONGEST_ARRAY} values: is its namelist closed with /?")
        if value:
            for offset in range(self.count, self.count + repeat):
                index = [*self.start]
                index[self.axis] += offset * self.stride
                self.into.values.setdefault(self.name, {})[tuple(index)] = value
        self.count, self.filled = self.count + repeat, True

    def may_take(self, word: str) -> bool:
        """Tell whether a word is a value. After the first value, a bare word is a keyword that has lost its = sign."""
        return not self.count or self.name == "title" or not word[0].isalpha() or _is_plain(word)

    def comma(self) -> None:
        """End a value. A comma with no value before it passes over an element."""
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


def _unquoted(word: str) -> tuple[str, bool]:
    """Return a value's text, and whether the slash that ends the namelist is joined to it."""
    if word[0] in "'\"":
        return word[1:-1].replace(word[0] * 2, word[0]), False
    closes = word.endswith("/") and _is_plain(word[:-1])
    return word.removesuffix("/") if closes else word, closes


def _check_decimal_comma(line: str, position: int) -> None:
    """Refuse celldm(1)=10,26, which Fortran would take for two numbers."""
    if pair := _COMMA_IN_NUMBER.match(line, position):
        refuse_decimal_comma(pair[1])


def _join_continued(lines: list[str], index: int) -> None:
    """Move the next line to the end of this one, if it holds a keyword's = sign or the rest of a string."""
    line, following = lines[index], "".join(lines[index + 1 : index + 2])
    code = _CLOSED.match(line)[0]  # type: ignore[index]
    quote = line[len(code) : len(code) + 1]
    if quote in ("'", '"') and following.count(quote) % 2 and "=" not in following.partition(quote)[0]:
        lines[index : index + 2] = line + following, ""
    elif following.lstrip().startswith("=") and code.rstrip()[-1:] not in ",=":
        lines[index : index + 2] = code + following, ""


class _Parser:
    """Fills `namelists` from one line after another."""

    def __init__(self) -> None:
        self.namelists, self.inside = Namelists(), False
        self._assignment: _Assignment | None = None
        self._cost = 0

    def read(self, line: str, line_number: int) -> None:
        """Take a line that begins a namelist or lies inside one. After its end, another may begin on that line."""
        position = 0
        while (start := _START.match(line, position)) or self.inside:
            if start:
                self._begin(start[1].lower())
            for token in _tokens(line, start.end() if start else position):
                self._take(token, line_number)
                position = token.end()
                if not self.inside:
                    break
            else:
                return

    def _begin(self, group: str) -> None:
        if group in self.namelists.groups:
            raise ValueError(f"&{group:.40} comes a second time, and one job is needed")
        self.namelists.groups.append(group)
        self.inside, self._assignment = True, None

    def _take(self, token: re.Match, line_number: int) -> None:
        assignment, word = self._assignment, token["value"]
        repeat = integer(token["nulls"] or (token["repeat"] or "1").rstrip("*"))
        if token["name"]:
            self._assignment = _Assignment(self.namelists, token["name"], token["index"])
            if token["index"] or token["name"].lower() not in _OF_WHOLE_NUMBERS:
                _check_decimal_comma(token.string, token.end())
        elif token["end"]:
            self.inside = False
        elif token["comma"]:
            if assignment:
                assignment.comma()
        elif assignment is None or (word and not assignment.may_take(word)):
            raise ValueError(f"expected name = value, not {token.string.strip()!r:.60}")
        elif word:
            text, closes = _unquoted(word)
            assignment.add(Value(text, line_number, self.namelists.groups[-1], word[0] in "'\""), repeat)
            self.inside = not closes
        else:
            assignment.add(None, repeat)
        self._cost += repeat
        if self._cost > _MOST_TOKENS:
            raise ValueError(f"the namelists hold more than the limit of {_MOST_TOKENS} entries")


def split_namelists(text: str, is_card: Callable[[str], bool]) -> tuple[Namelists, list[Line]]:
    """Return the namelists, and the lines outside them. A card's heading ends a namelist that was not closed."""
    parser, lines, outside = _Parser(), text.split("\n"), []
    for index in range(len(lines)):
        parser.inside = parser.inside and not is_card(lines[index])
        if parser.inside or _START.match(lines[index]):
            _join_continued(lines, index)
            with at_line(index + 1):
                parser.read(lines[index], index + 1)
        else:
            outside.append((index + 1, lines[index]))
    return parser.namelists, outside
