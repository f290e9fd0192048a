"""Reads Born effective charges and the dielectric tensor: from phonopy's BORN file, or from ph.x's files."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..stiefel.algebra import Array
from .text.cleaning import clean_text
from .text.unpack import read_bytes
from .text.words import at_line, fields, number

_DECIMAL = r"-?\d++\.\d++(?:[EeDd][-+]?\d++)?"  # as Fortran prints it, maybe with no space before it
_NO_CHARGES = "it holds no dielectric tensor with effective charges: run ph.x at q = 0 with epsil=.true."


class Born(NamedTuple):
    dielectric: Array  # of the electrons alone
    charges: Array  # (atom, field, displacement), in units of e
    species: list[str] | None  # ph.x's label of each atom. None for a BORN file, which lists the distinct atoms alone


def _tensor(text: str) -> Array:
    """Read the first nine decimal numbers."""
    words = re.findall(_DECIMAL, text)[:9]
    if len(words) < 9:
        raise ValueError("a tensor in it is cut short")
    return np.reshape([number(word) for word in words], (3, 3))


def _last_section(text: str, title: str) -> str:
    """Return the rest of the text after the last line with this title."""
    _, found, rest = text.rpartition(title)
    if not found:
        raise ValueError(_NO_CHARGES)
    return rest.partition("\n")[2]


def _from_output(text: str) -> Born:
    """Parse ph.x's output, which may print the charges a second time with the sum rule applied."""
    dielectric = _tensor(_last_section(text, "Dielectric constant in cartesian axis"))
    section = _last_section(text, "Effective charges (d Force / dE)")
    atoms = re.findall(r"^ *+atom ++\d++ ++(\S++).*+\n((?: *+E\*?[xyz] .*+\n?){3})", section, re.MULTILINE)
    return Born(dielectric, np.array([_tensor(rows) for _, rows in atoms]), [label for label, _ in atoms])


def _from_dynamical_matrix(text: str) -> Born:
    header = text.partition("Matrix in cartesian axes")[0]
    labels = dict(re.findall(r"^ *+(\d++) ++'([^' ]++) *+'", header, re.MULTILINE))
    kinds = re.findall(rf"^ *+\d++ ++(\d++)(?: *+{_DECIMAL}){{3}} *+$", header, re.MULTILINE)
    section = _last_section(text, "Effective Charges E-U").partition("Effective Charges U-E")[0]
    charges = [_tensor(rows) for rows in re.findall(r"atom # *+\d++ *+\n((?:.*+\n?){3})", section)]
    if len(charges) != len(kinds):
        raise ValueError(f"it has {len(kinds)} atoms, and the charges of {len(charges)}")
    species = [labels.get(kind, "?") for kind in kinds]
    return Born(_tensor(_last_section(text, "Dielectric Tensor:")), np.array(charges), species)


def _from_born(text: str) -> Born:
    """Parse phonopy's format. Its first line, a comment or the unit of some program's forces, is of no use here."""
    tensors, is_first = [], True
    for line_number, line in enumerate(text.splitlines(), 1):
        words = fields(line.partition("#")[0])
        if words and not (is_first and (len(words) != 9 or words[0][0].isalpha())):
            with at_line(line_number):
                if len(words) != 9:
                    raise ValueError(f"a tensor in a BORN file has 9 numbers on one line, not {len(words)}")
                tensors.append(np.reshape([number(word) for word in words], (3, 3)))
        is_first &= not words
    if not tensors:
        raise ValueError("it is neither a BORN file, nor ph.x's output or dynamical matrix in text")
    return Born(tensors[0], np.array(tensors[1:]), None)


def read_born(path: str | os.PathLike) -> Born:
    """Read a file in any of the three formats, which its content tells apart."""
    try:
        text = clean_text(read_bytes(Path(path).expanduser()))
        if re.match(r"\s*+Dynamical matrix file", text):
            born = _from_dynamical_matrix(text)
        else:
            born = _from_output(text) if "Program PHONON" in text else _from_born(text)
        if not len(born.charges):
            raise ValueError("it holds a dielectric tensor, and no charges")
        if np.linalg.eigvalsh(born.dielectric + born.dielectric.T).min() / 2 < 0.99:
            raise ValueError("its dielectric tensor has an eigenvalue below 1")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return born
