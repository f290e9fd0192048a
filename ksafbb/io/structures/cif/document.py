"""Parses CIF's syntax with gemmi, into blocks of columns that know the line of each value."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar, cast

from gemmi import cif

from ...text.words import MOST_ATOMS, number

T = TypeVar("T")

_NEEDED = re.compile(
    r"_(cell|symmetry|magnetic|space_group|chemical_formula[_.]sum|struct_ncs_oper|atom_type|atom_site(?![_.]aniso))",
    re.IGNORECASE,
)
_WORD = re.compile(r"""'.*?'(?= |$)|".*?"(?= |$)|#.*|[^ ]+""")
_LONGEST_ROW = 2048  # CIF's own limit for a line
# An operation with spaces and no quotes, after its number or alone.
_BARE_OPERATION = re.compile(
    r"^(?=[^,\n]*+,)( *+\d++ ++(?=[-+xyz\d]))?((?:[-+xyzXYZ\d/. ]{1,30},){2}[-+xyzXYZ\d/., ]{1,30})$", re.MULTILINE
)


def measured(word: str) -> float:
    """Convert a number that may carry its uncertainty, as 5.431(2) does."""
    return number(re.sub(r"\([\d.]*\)?$", "", word) if "(" in word[-12:] and len(word) < 60 else word)


class Column:
    def __init__(self, tag: str, item: cif.Item, index: int, lines: list[str]) -> None:
        self.tag, self._item, self._index, self._lines = tag, item, index, lines

    def __len__(self) -> int:
        return self._item.loop.length() if self._item.loop else 1

    @cached_property
    def values(self) -> list[str]:
        """Return the texts, which are empty where the file has ? or a full stop."""
        if len(self) > MOST_ATOMS:
            raise ValueError(
                f"line {self.start}: {len(self)} rows of {self.tag} are more than the limit of {MOST_ATOMS}"
            )
        loop = self._item.loop
        raw = (
            [loop[row, self._index] for row in range(len(self))]
            if loop
            else [cast(tuple[str, str], self._item.pair)[1]]
        )
        return [cif.as_string(value).strip() for value in raw]

    @property
    def start(self) -> int:
        return self._item.line_number

    def line(self, row: int) -> int:
        """Return a row's line, by counting words from the start of the loop, which gemmi knows."""
        loop = self._item.loop
        ahead, in_text = (1 + loop.width() * (row + 1) + self._index if loop else 0), False
        for index in range(self.start - 1, len(self._lines)):
            line = self._lines[index]
            if line.startswith(";"):
                ahead, in_text, line = ahead - in_text, not in_text, line[1:]
            if not in_text:
                ahead -= sum(word[0] != "#" for word in _WORD.findall(line[:_LONGEST_ROW]))
            if ahead < 0:
                return index + 1
        return self.start

    def converted(self, convert: Callable[[str], T]) -> list[T]:
        results: list[T] = []
        for value in self.values:
            try:
                results.append(convert(value))
            except ValueError as error:
                cause = error if value else "the value is missing"
                raise ValueError(f"line {self.line(len(results))}: {self.tag}: {cause}") from None
        return results


def _usual(tag: str) -> str:
    """Normalise a tag. Some programs end a tag with _, or write H_M."""
    return tag.lower().replace(".", "_").rstrip("_").replace("name_h_m", "name_h-m")


class Block:
    """Holds a data block. Its tags are in lower case, with _ for the full stop of mmCIF and of newer dictionaries."""

    def __init__(self, block: cif.Block, lines: list[str]) -> None:
        self.columns: dict[str, list[Column]] = {}
        for item in block:
            tags = item.loop.tags if item.loop else [cast(tuple[str, str], item.pair)[0]] if item.pair else []
            for index, tag in enumerate(tags):
                if _NEEDED.match(tag):
                    self.columns.setdefault(_usual(tag), []).append(Column(tag[:60], item, index, lines))

    def column(self, *tags: str) -> Column | None:
        """Return the first of `tags` that has any value."""
        for tag in tags:
            filled = [column for column in self.columns.get(tag, ()) if any(column.values)]
            for other in filled[1:]:
                if other.values != filled[0].values:
                    raise ValueError(f"line {other.start}: {other.tag} comes a second time, with another value")
            if filled:
                return filled[0]
        return None

    def text(self, *tags: str) -> str:
        column = self.column(*tags)
        return column.values[0] if column else ""

    def real(self, *tags: str) -> float | None:
        column = self.column(*tags)
        return column.converted(measured)[0] if column else None

    def has(self, pattern: str) -> str | None:
        """Return the first tag that begins with `pattern` and has a value."""
        return next((tag for tag in self.columns if re.match(pattern, tag) and self.column(tag)), None)


def _mended(lines: list[str]) -> Iterator[str]:
    """Yield each line with lost quotes restored. Blank the items that are not needed, so their faults do no harm."""
    needed = in_text = in_heading = False
    for index, line in enumerate(map(str.strip, lines)):
        if line.startswith(";"):
            in_text = not in_text
        elif in_text or not line or line.startswith("#"):
            pass
        elif line.lower().startswith("data_"):
            needed, in_heading, line = True, False, "data_" + re.sub(r"\W", "", line[5:]) + "_"
        elif line.lower().startswith("loop_"):
            following = " ".join([line[5:], *lines[index + 1 : index + 9]]).partition("_")[2]
            needed, in_heading = bool(_NEEDED.match("_" + following)), True
        elif not line.startswith("_"):
            in_heading = False
        elif not in_heading or len(line.partition("#")[0].split()) > 1:
            tag, _, value = line.partition(" ")
            needed, in_heading, value = bool(_NEEDED.match(tag)), False, value.partition(" #")[0].strip(" '\"")
            next_filled = next((later for later in range(index + 1, len(lines))[:9] if lines[later].strip()), index)
            is_bare = not value and lines[next_filled].lstrip().lower().startswith(("_", "loop_"))
            line = f'{tag} "{value}"' if value.strip("?.") else f"{tag} {value or '?' * is_bare}"
        yield line if needed else ""


def _without_spaces(match: re.Match) -> str:
    """Join an operation into one word. In `1 x, y, z` the number is the row's, and in `x,y,z +1` another column."""
    is_operation = re.search("[xyzXYZ]", match[2]) and not re.fullmatch(r"\S+,\S+,\S*[xyzXYZ\d] +[+-]?\d+ *", match[2])
    return f"{match[1] or ''}{match[2].replace(' ', '')}" if is_operation else match[0]


def read_blocks(text: str) -> list[Block]:
    text = text.encode("ascii", "replace").decode()
    end = text.find("\n", text.rfind(",") + 1) % (len(text) + 1)  # of the last line that can hold an operation
    text = _BARE_OPERATION.sub(_without_spaces, text[:end]) + text[end:]
    if not re.search("^ *+data_", text, re.IGNORECASE | re.MULTILINE):
        text = "data_structure " + text
    lines = text.split("\n")
    try:
        document = cif.read_string(text, check_level=0)
    except (ValueError, RuntimeError):
        lines = [*_mended([line.replace("data_structure ", "") for line in lines[:1]] + lines[1:])]
        lines[0] = "data_structure " + lines[0]
        try:
            document = cif.read_string("\n".join(lines), check_level=0)
        except (ValueError, RuntimeError) as error:
            raise ValueError(_syntax_error(str(error), lines)) from None
    return [Block(block, lines) for block in document]


def _syntax_error(message: str, lines: list[str]) -> str:
    place = re.match(r"\w+:(\d+)\S* *(.*)", message)
    if place is None:
        return f"cannot be read as CIF: {' '.join(message.split()):.100}"
    shown = "".join(lines[int(place[1]) - 1 : int(place[1])]).strip()
    return f"line {place[1]}: cannot be read as CIF: {place[2]:.100}" + f", at {shown!r:.60}" * bool(shown)
