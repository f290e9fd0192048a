"""Reads an XYZ file's comment line: extended XYZ's pairs, and what programs and people say in free words."""

import contextlib
import json
import re
import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ....core.convert import MOMENT_AXIS
from ...header import HEADER_KEYS, JOB_KEYS, UNREAD_KEYS
from ...job import MARK
from ...text.words import is_number, number

_LONGEST = 20_000  # characters
_LONGEST_OF_JOB = 2_000_000  # which may list its k-points
_ENCLOSED = r""""((?:\\.|[^"\\])*+)"|'([^']*)'|\{([^{}]*)\}|(\[(?:[^\[\]]|\[[^\[\]]*\])*+\])"""
_BARE = r"((?:(?![,;|][A-Za-z_]{1,30} *=)\S)+)"  # up to a space, or to the next pair
_PAIR = re.compile(rf"(?<![^\s,;#(|])(\w++) *+= *+(?:{_ENCLOSED}|{_BARE})")
_TRUTH = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}

_ANGSTROMS = {"bohrs?|a_?0|a\\.? ?u\\.?|atomic[ _]units?": Bohr, "nm|nanomet\\w+": 10.0, "pm|picomet\\w+": 0.01}
_ANGSTROMS |= {"ang\\w*|[a\xe5]ngstr\\w+|\xe5": 1.0}
_LENGTHS = r"\b(?:(?:length|pos[a-z]*+|coord[a-z]*+)[ _]?units?|units?|coord[a-z]*+|positions?|geometry|xyz)"
_OTHER_QUANTITY = r"energ|\be *[=:]|hartree|force|grad|dipole"

_CELL = r"\b(cell|box)(\(\w+\))?\W{1,5}(\d[\d.e+-]*+[ ,]++){2}-?\d|^ *+(-?\d++\.\d++ *+){9}$"
_BOX = r"^ *+([1-9]\d*+\.\d++ *+){3}(90\.0*+ *+){0,3}$"
_OTHER_STATE = re.compile(r"charge|spin(?!el|or)|multiplicity|magmom|magneti[sz]ation|^2s$|^n_?(alpha|beta)$")
_CHARGE = r"(?:(?:total|tot|net|molecular|formal)[ _]?)?(?:charge|chrg|chg)"
_MULTIPLICITY = r"(?:spin[ _]?)?(?:multiplicity|multip|multi?)|2s *\+ *1"
_UNPAIRED = r"uhf|unpaired(?:[ _]electrons)?"
_STATES = r"\b(doublet|triplet|quartet|quintet|sextet|septet|spin *:? *[1-9][\d/.]*|(?-i:S) *= *[1-9](/2)?(?![\d.]))\b"


def pairs_of(comment: str) -> dict[str, str]:
    """Return the comment's key=value pairs, with the keys in lower case."""
    limit = _LONGEST_OF_JOB if f' {MARK}="_JSON ' in comment else _LONGEST
    if len(comment) > limit:
        raise ValueError(f"the comment is longer than the limit of {limit} characters")
    pairs = {match[1].lower(): match[match.lastindex or 0] for match in _PAIR.finditer(comment)}
    if "lattice" not in pairs and re.search(r"""\blattice *[=:"]""", comment, re.IGNORECASE):
        raise ValueError('the lattice must be written as Lattice="nine numbers"')
    return pairs


def _entries(value: str) -> list[str]:
    """Split a value into its entries. Within brackets a comma always separates. Elsewhere it may be decimal."""
    return re.sub(r"[\[\],]" if "[" in value else r", |(?<=[A-Za-z]),|,(?=[+-]?\d*\.)", " ", value).split()


def cell_of(pairs: dict[str, str]) -> tuple[np.ndarray | None, list[bool]]:
    if "lattice" not in pairs:
        return None, [False] * 3
    words = _entries(pairs["lattice"])
    if len(words) != 9:
        raise ValueError(f'the lattice has {len(words)} entries: write Lattice="nine numbers"')
    flags = _entries(pairs.get("pbc", "T T T").lower())
    if len(flags) not in (1, 3) or not set(flags) <= set(_TRUTH):
        raise ValueError('pbc must be three flags, such as pbc="T T T"')
    cell = np.reshape([number(word) for word in words], (3, 3))
    return cell, [_TRUTH[flag] for flag in flags] * (3 // len(flags))


def length_unit(comment: str, has_cell: bool) -> float:
    """Return the unit of length in ångström. It must be said of the positions, and not of a gradient or an energy."""
    text = " ".join(re.sub(r"\bAu\b", "gold", comment).lower().split())
    text = re.sub(r"\b(?:energy|forces?)[ _]units?\W*\S+", "", text)
    for names, size in _ANGSTROMS.items():
        stated = rf"{_LENGTHS}(?: are| is| given| in| of|[ =:({{\['\"]){{1,6}}(?:{names})(?![\w/^*-])"
        alone = rf"\W*+(?:in )?(?!(?:au|pm|a_?0)$)(?:{names})\W*"  # those two may be elements
        if re.search(stated, text) or re.fullmatch(alone, text):
            return size
    if re.search(r"angstr|\xe5ngstr", text):
        return 1.0
    if re.search(r"(?<![/*\w])(?<!/ )(?<!per )bohrs?(?![\w/^*-]| ?(magneton|radi))", text):
        if not has_cell:
            raise ValueError("the comment names another unit than angstrom: write units=bohr, or drop the word")
        _warn("the comment names bohr, but lengths are read in angstrom: write units=bohr if that is meant")
    elif (loose := re.search(r"\b(in (a\.?u|nm|pm)\b|atomic units)", text)) and not re.search(_OTHER_QUANTITY, text):
        _warn(f"the comment says {loose[0]!r}, but lengths are read in angstrom: write units=bohr or units=nm if meant")
    return 1.0


def options_of(comment: str, pairs: dict[str, str], atoms: Atoms) -> dict[str, Any]:
    options = {key: _decoded(pairs[key]) for key in HEADER_KEYS if key in pairs}
    if axis := pairs.get(MOMENT_AXIS):  # ASE writes a list as JSON, and an array as its numbers
        options[MOMENT_AXIS] = [_decoded(word) for word in _entries(axis.removeprefix("_JSON "))]
    if MARK in pairs:  # a job that ASE has written
        return options | {key: _decoded(pairs[key], of_job=True) for key in (*JOB_KEYS, MARK) if key in pairs}
    if unread := [key for key in dict.fromkeys((*UNREAD_KEYS, *JOB_KEYS)) if key in pairs]:
        _warn(f"{', '.join(unread)} in the header is not read: give it as an option")
    if "lattice" not in pairs and re.search(f"{_CELL}|{_BOX}", comment, re.IGNORECASE):
        _warn('the cell in the comment is not read: write it as Lattice="nine numbers"')
    elif "lattice" not in pairs and re.search("[Tt1]", pairs.get("pbc", "")):
        _warn('pbc in the header is not read without a cell: add Lattice="nine numbers"')
    options = _in_free_words(" ".join(comment.split()), atoms, options) | options
    if unread := [f"{key}={value}" for key, value in pairs.items() if _is_unread_state(key, value, options)]:
        _warn(f"{' '.join(unread):.100} in the header is not read: write charge= or multiplicity=, or pass an option")
    multiplicity = options.get("multiplicity")
    if (
        isinstance(multiplicity, int)
        and multiplicity > 0
        and options.setdefault("spin", multiplicity - 1) == multiplicity - 1
    ):
        del options["multiplicity"]
    return options


def _is_unread_state(key: str, value: str, options: dict[str, Any]) -> bool:
    ours = {"charge"} if "charge" in key else {"spin", "multiplicity"}
    is_stated = is_number(value) and bool(re.match(r"[+-]?[0.]*+[1-9]", value))
    return bool(_OTHER_STATE.search(key)) and is_stated and not ours & set(options)


def _decoded(value: str, of_job: bool = False) -> Any:
    """Convert a pair's value. What is not understood stays text, and is refused when it is used."""
    if value.startswith("_JSON "):
        for escaped in (r'\\(["\\])', r'\\(")'):  # the format escapes backslashes too, but ASE's writer only quotes
            with contextlib.suppress(ValueError, RecursionError):
                return json.loads(re.sub(escaped, r"\1", value[6:]))
        return value
    if of_job and value in ("T", "F"):
        return value == "T"
    if of_job and " " in value:
        return [_decoded(word) for word in value.split()]
    word = value.rstrip(",;)|")
    if not is_number(word) or not abs(float(word.lower().replace("d", "e"))) < 1e15:
        return value
    return int(number(word)) if number(word).is_integer() else number(word)


def _in_free_words(comment: str, atoms: Atoms, options: dict[str, Any]) -> dict[str, int]:
    if pair := re.fullmatch(r"[#* ]*(?:xyz )?([+-]?\d) ?[ ,] ?(\d|1\d)", comment):  # as in Gaussian's and ORCA's inputs
        charge, multiplicity = int(pair[1]), int(pair[2])
        if 0 < multiplicity <= (electrons := atoms.numbers.sum() - charge) + 1 and (electrons + multiplicity) % 2:
            return {"charge": charge, "multiplicity": multiplicity}
        if multiplicity:
            _warn(f"the comment {comment!r} is not read as a charge and a multiplicity: they do not fit the electrons")
        return {}
    if (pair := re.match(r"([+-]?\d) ([1-9]) +(?=[!#(A-Za-z])", comment)) and pair[0].split() != ["0", "1"]:
        _warn(f"{pair[0].strip()!r} before other words is not read as a charge and a multiplicity: write it alone")
    found = {}
    for key, names in (("charge", _CHARGE), ("multiplicity", _MULTIPLICITY), ("spin", _UNPAIRED)):
        separator = " ?[=:] ?" if key == "spin" else "(?: ?[=:] ?| of | is | )"
        value = r"""["']?([+-]?\d{1,3})(?:\.0*)?([+-]?)(?![\w.]|,\d)"""
        if stated := re.search(rf"(?<![\w-])(?:{names}){separator}{value}", comment, re.IGNORECASE):
            found[key] = -abs(int(stated[1])) if stated[2] == "-" else int(stated[1])
    known = found | options
    if not {"spin", "multiplicity"} & set(known) and (word := re.search(_STATES, comment, re.IGNORECASE)):
        _warn(f"the comment says {word[0]!r}, which is not read: write its multiplicity=, or pass spin")
    if "charge" not in known and (
        word := re.search(r"\b((di)?(an|cat)ion|charge ?[=:] ?\S+|q ?= ?[+-]?[1-9]\b)", comment, re.IGNORECASE)
    ):
        _warn(f"the comment says {word[0]!r:.40}, which is not read: write its charge=, or pass charge")
    return {
        key: value for key, value in found.items() if key == "charge" or not {"spin", "multiplicity"} & set(options)
    }


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
