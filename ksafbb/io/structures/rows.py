"""Splits the formats that are plain rows of words, with comments after #."""

from typing import NamedTuple

from ..text.words import MOST_ATOMS, at_line, element, fields, integer, numbers

_MOST_ROWS = 4 * MOST_ATOMS


class Row(NamedTuple):
    line: int
    words: list[str]

    def word(self, index: int) -> str:
        if index >= len(self.words):
            raise ValueError(f"line {self.line}: expected {index + 1} words, not {' '.join(self.words)!r:.60}")
        return self.words[index]

    def vector(self, start: int = 0) -> list[float]:
        with at_line(self.line):
            return numbers(self.words[start:], 3)

    def symbol(self, index: int) -> str:
        with at_line(self.line):
            return element(self.word(index))

    def whole(self, index: int) -> int:
        with at_line(self.line):
            return integer(self.word(index))


def rows_of(text: str) -> list[Row]:
    lines = [(line_number, line) for line_number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if len(lines) > _MOST_ROWS:
        raise ValueError(f"{len(lines)} lines are more than the limit of {MOST_ATOMS} atoms needs")
    return [Row(line_number, words) for line_number, line in lines if (words := fields(line.partition("#")[0]))]
