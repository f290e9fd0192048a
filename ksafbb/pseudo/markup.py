"""Parses a UPF file's tags and numbers. Version 1 is no XML and version 2 often is not, so no XML parser will do."""

import codecs
import ctypes
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import load
from ..stiefel.algebra import Array

_TAG = re.compile(r"""<(/?)((?:PP_|UPF)[\w.]*)((?:[^<>"']++|"[^"]{0,2000}+"|'[^']{0,2000}+')*+)>""", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""(?<!\w)(\w++)\s*+=\s*+(?:"([^"]*+)"|'([^']*+)')""")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])([+-]\d{3})(?![\d.])")  # Fortran writes 1.0-100
_RUN_ON = re.compile(r"(?<=\d)-")
_FREE_TEXT = (("<pp_info", "</pp_info"), ("<!--", "-->"))
_MOST_TAGS = 20_000


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if content[:200].count(0) > 60:  # UTF-16 without its mark
        return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    return content.decode("utf-8-sig", errors="replace")


@cache
def library() -> Any:
    """Load the compiled reader of numbers, or return None if there is none."""
    if found := load(f"{__package__}._number_kernel", interface=1):
        found.ksafbb_read_numbers.argtypes = ctypes.c_char_p, ctypes.c_int64, ctypes.c_void_p
        found.ksafbb_read_numbers.restype = ctypes.c_int64
    return found


def _plain_numbers(text: str) -> Array:
    """Read numbers between white space, as Python writes them. Anything else is a ValueError."""
    if library() and text.isascii():
        room = np.empty(len(text) // 2 + 1)
        if (count := library().ksafbb_read_numbers(text.encode(), len(text), room.ctypes.data)) >= 0:
            return room[:count].copy()
    return np.array(text.split(), float)


def numbers(text: str, where: str, largest: float = 1e30) -> Array:
    """Read numbers as Fortran writes them, also with D exponents or with no space before a minus sign."""
    try:
        values = _plain_numbers(text)
    except ValueError:
        if comma := re.search(r"\d,\d+(?![\d.])", text):
            raise ValueError(f"{where} has a decimal comma, at {comma[0][:20]!r}") from None
        tidy = _BARE_EXPONENT.sub(r"e\1", text.lower().replace("d", "e").replace(",", " ").replace("\u2212", "-"))
        try:
            values = np.array(_RUN_ON.sub(" -", tidy).split(), float)
        except ValueError as error:
            raise ValueError(f"{where} holds {str(error).partition(': ')[2]:.40}, which is no number") from None
    if not (abs(values) < largest).all():
        raise ValueError(f"{where} holds NaN or a number that is out of range")
    return values


def number(word: str, where: str) -> float:
    values = numbers(word, where)
    if len(values) != 1:
        raise ValueError(f"{where} must be one number, not {word!r:.40}")
    return float(values[0])


def whole(word: str, where: str, least: int, most: int) -> int:
    value = number(word, where)
    if value != int(value) or not least <= value <= most:
        raise ValueError(f"{where} must be a whole number from {least} to {most}, not {word.strip():.20}")
    return int(value)


def truth(word: str, where: str) -> bool:
    letter = word.strip().lstrip(".")[:1].upper()
    if letter not in ("T", "F"):
        raise ValueError(f"{where} must be true or false, not {word!r:.20}")
    return letter == "T"


class Tag(NamedTuple):
    name: str
    attributes: dict[str, str]
    children: list["Tag"]
    pieces: list[str]  # of its own text, between the children

    def optional(self, name: str) -> "Tag | None":
        return next((child for child in self.children if child.name == name), None)

    def child(self, name: str) -> "Tag":
        if (found := self.optional(name)) is None:
            raise ValueError(f"the section {name} is missing")
        return found

    def all(self, stem: str) -> list["Tag"]:
        """Return the children named `stem`, with any numbers after it."""
        return [child for child in self.children if child.name.partition(".")[0] == stem]

    def word(self, name: str, default: str | None = None) -> tuple[str, str]:
        """Return an attribute's text, and its place for an error message."""
        value = self.attributes.get(name, "").strip() or default
        if value is None:
            raise ValueError(f"{self.name} lacks {name}")
        return value, f"{name} in {self.name}"

    def lines(self) -> list[str]:
        return [line for line in "\n".join(self.pieces).splitlines() if line.strip()]

    def values(self, count: int, largest: float = 1e30) -> Array:
        values = numbers(" ".join(self.pieces), self.name, largest)
        if len(values) != count:
            raise ValueError(f"{self.name} holds {len(values)} numbers, where {count} are needed")
        return values


def _without(text: str, opening: str, closing: str) -> str:
    kept, position = [], 0
    starts, ends = (re.compile(re.escape(mark), re.IGNORECASE) for mark in (opening, closing))
    while (start := starts.search(text, position)) and (end := ends.search(text, start.end())):
        kept.append(text[position : start.start()])
        position = text.find(">", end.end() - 1) + 1 or len(text)
    return "".join([*kept, text[position:]])


def parse(text: str) -> Tag:
    """Parse a file, and return the tag that holds the sections: UPF in version 2, and a nameless one in version 1."""
    text += ">"  # which a published file lacks after its last closing tag
    for marks in _FREE_TEXT:
        text = _without(text, *marks)
    stack, position = [Tag("", {}, [], [])], 0
    for count, match in enumerate(_TAG.finditer(text)):
        if count > _MOST_TAGS:
            raise ValueError(f"it has more than the limit of {_MOST_TAGS} tags")
        stack[-1].pieces.append(text[position : match.start()])
        closing, name, rest, position = match[1], match[2].upper(), match[3], match.end()
        if not closing:
            attributes = {key.lower(): double or single for key, double, single in _ATTRIBUTE.findall(rest)}
            stack[-1].children.append(Tag(name, attributes, [], []))
            if not rest.rstrip().endswith("/"):
                stack.append(stack[-1].children[-1])
        elif name.partition(".")[0] == stack[-1].name.partition(".")[0]:
            stack.pop()
        elif not any("GIPAW" in tag.name for tag in stack):  # whose tags, which are not needed, are often amiss
            raise ValueError(f"it is damaged: </{name}> stands where {stack[-1].name or 'no section'} is open")
        elif name in (names := [tag.name for tag in stack]):
            del stack[names.index(name) :]
    if len(stack) > 1:
        raise ValueError(f"it is truncated: it ends inside {stack[-1].name}")
    root = stack[0].optional("UPF") or stack[0]
    if root.optional("PP_HEADER") is None:
        raise ValueError("it is no UPF file, since it has no PP_HEADER: Quantum ESPRESSO's upfconv.x converts others")
    return root
