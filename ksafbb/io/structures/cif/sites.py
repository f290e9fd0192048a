"""Reads a CIF's rows of atoms."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers
from numpy.typing import NDArray

from ...text.words import LAST_IN_CRYSTALS, at_line, element, elements_beginning, is_number, refuse_partial
from ..contacts import Name
from .document import Block, Column, measured

_WATER = re.compile(r"(wat|ow|hoh|h2o(?!\d))", re.IGNORECASE)  # names for its oxygen
_PLACE_OF_O_OR_H = re.compile(r"O(?!ct|s)|H(?![efgos])")  # such as Oap and Oeq, where no other element is spelt


class Rows(NamedTuple):
    """Holds the loop of atoms, without its dummy rows."""

    block: Block
    first: Column  # of the coordinates
    kept: list[int]

    @property
    def cartesian(self) -> bool:
        return "cartn" in self.first.tag.lower()

    def column(self, *names: str) -> Column | None:
        column = self.block.column(*(f"_atom_site_{name}" for name in names))
        if column and len(column) != len(self.first):
            raise ValueError(f"line {column.start}: {column.tag} has {len(column)} rows for {len(self.first)} sites")
        return column

    def texts(self, *names: str) -> list[str]:
        column = self.column(*names)
        return [column.values[row] if column else "" for row in self.kept]

    def reals(self, name: str, default: float | None = None) -> NDArray:
        column = self.column(name)
        if column is None:
            if default is None:
                raise ValueError(f"line {self.first.start}: the atoms lack _atom_site_{name}")
            return np.full(len(self.kept), default)
        values = column.converted(lambda word: measured(word) if word else np.nan if default is None else default)
        kept = np.array(values)[self.kept]
        if np.isnan(kept).any():
            raise ValueError(f"line {self.line(int(np.isnan(kept).argmax()))}: {column.tag} is missing")
        return kept

    def coordinates(self) -> NDArray:
        return np.column_stack([self.reals(("cartn_" if self.cartesian else "fract_") + axis) for axis in "xyz"])

    def line(self, site: int) -> int:
        return self.first.line(self.kept[site])


def rows_of(block: Block) -> Rows | None:
    first = block.column("_atom_site_fract_x", "_atom_site_cartn_x")
    if first is None:
        return None
    rows = Rows(block, first, [*range(len(first))])
    if len(models := set(rows.texts("pdbx_pdb_model_num"))) > 1:
        raise ValueError(f"line {first.start}: holds {len(models)} frames, and one structure is needed")
    return rows._replace(kept=[row for row, flag in enumerate(rows.texts("calc_flag")) if flag.lower() != "dum"])


def _of_label(label: str, in_formula: set[str]) -> Name:
    """Name a label's element. CA1 is calcium, unless the formula has carbon and no calcium. W1 may be water."""
    if _WATER.match(label):
        return Name(label, "O")
    candidates = [symbol for symbol in elements_beginning(label) if atomic_numbers[symbol] <= LAST_IN_CRYSTALS]
    if not candidates or (label[0] in "Tt" and candidates == ["H"] and "H" not in in_formula):  # a tetrahedral site
        raise ValueError(f"the label {label!r:.40} names no element, and there is no _atom_site_type_symbol")
    candidates = candidates[: 1 if label[0] in "Tt" else 2]  # TI1 is no tritium
    candidates += ["O"] * (candidates == ["W"])
    if known := [symbol for symbol in candidates if symbol in in_formula]:
        return Name(label, known[0])
    if re.match("[A-Za-z][a-z]{2}", label) and not _PLACE_OF_O_OR_H.match(label):
        raise ValueError(f"the label {label!r:.40} may be a word or an element: add _atom_site_type_symbol")
    is_spelt_out = label[:2] == candidates[0] != "W" and candidates[0] != "Os"  # Os1 is also a sulfate's oxygen
    return Name(label, *candidates[: 1 if is_spelt_out else 2])


def _of_type(kind: str) -> str:
    return "O" if _WATER.fullmatch(kind) else element(kind if is_number(kind) else re.split("[+-]", kind)[0])


def names_of(rows: Rows, in_formula: set[str]) -> list[Name]:
    labels, names = rows.texts("label", "label_atom_id", "id"), list[Name]()
    for kind, label in zip(rows.texts("type_symbol"), labels, strict=True):
        try:
            names.append(Name(label or _of_type(kind), _of_type(kind)) if kind else _of_label(label, in_formula))
        except ValueError as error:
            raise ValueError(f"line {rows.line(len(names))}: {error}") from None
    return names


def check_order(rows: Rows, labels: list[str]) -> None:
    """Refuse disorder, and atoms that are implied but not given."""
    occupancies = rows.reals("occupancy", 1.0)
    for site in np.flatnonzero(abs(occupancies - 1) > 1e-3)[:1]:
        with at_line(rows.line(site)):
            refuse_partial(f"the site {labels[site]}", occupancies[site])
    if len(set(rows.texts("label_alt_id")) - {""}) > 1:
        raise ValueError("atoms have alternative locations (label_alt_id): choose one ordered structure")
    codes = rows.block.column("_struct_ncs_oper_code")
    if codes and "generate" in codes.values:
        raise ValueError(f"line {codes.start}: the copies that _struct_ncs_oper generates are missing: list every atom")
    if any(word.strip("0") for word in rows.texts("attached_hydrogens")):
        warnings.warn(
            "_atom_site_attached_hydrogens have no positions, and are missing from the structure", stacklevel=2
        )
