"""Parses a pw.x input into one typed record, in pw.x's own terms."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..task import SPECTRA
from ..text.cleaning import clean_text
from .cards import Card, Row
from .geometry import Geometry, read_geometry, read_sites
from .hubbard_card import HubbardCard, read_hubbard_card
from .keywords import check_indices
from .kpoints_card import KPointsCard, read_kpoints_card
from .namelist import Namelists
from .source import Source
from .species import Species, expand_path, pseudo_folders, read_species
from .variables import Cell, Control, Electrons, Ions, System, read_variables


@dataclass(frozen=True, eq=False)
class PwInput:
    """Holds all that a pw.x input says. Whether we can run it is decided later, by `atoms_of`."""

    control: Control
    system: System
    electrons: Electrons
    ions: Ions
    cell: Cell
    species: tuple[Species, ...]
    geometry: Geometry
    kpoints: KPointsCard
    hubbard: HubbardCard | None
    pseudo_folders: tuple[Path, ...]  # in the order in which they were searched
    # The text behind the fields above, for messages and for the keywords and cards that have no field.
    keywords: Namelists
    cards: Mapping[str, Card]
    stray_rows: tuple[Row, ...]  # which belong to no namelist or card

    @property
    def prefix(self) -> str:
        """Return the name of the job's files, with pw.x's default."""
        return self.control.prefix or "pwscf"

    @property
    def outdir(self) -> str:
        """Return the folder of the job's files, expanded. It is empty for the working folder."""
        return expand_path(self.control.outdir or os.environ.get("ESPRESSO_TMPDIR", ""))

    @property
    def present_species(self) -> list[Species]:
        """Return the species that have atoms."""
        return [self.species[kind] for kind in sorted(set(self.geometry.kinds))]

    @property
    def is_spectrum(self) -> bool:
        return self.control.calculation in SPECTRA


def parse_input(text: str | bytes, folder: Path = Path(), looks_further: bool = True) -> PwInput:
    """Parse the text of a pw.x input, such as standard input. `folder` is where it lies, and may hold its UPF files.

    Args:
        looks_further: whether a file that a stated pseudo_dir lacks may come from another folder. In pw.x it may not.

    Raises:
        ValueError: if the input is ambiguous or wrong. It names the cause and, where there is one, the line.
    """
    source = Source.of(clean_text(text) if isinstance(text, bytes) else text, folder)
    keywords = source.keywords
    check_indices(keywords)
    control = read_variables(Control, keywords)
    folders = pseudo_folders(control.pseudo_dir, folder, looks_further)
    species = read_species(source, folders)
    return PwInput(
        control=control,
        system=read_variables(System, keywords),
        electrons=read_variables(Electrons, keywords),
        ions=read_variables(Ions, keywords),
        cell=read_variables(Cell, keywords),
        species=tuple(species),
        geometry=_geometry(source, species),
        kpoints=read_kpoints_card(source),
        hubbard=read_hubbard_card(source, species),
        pseudo_folders=tuple(folders),
        keywords=keywords,
        cards=source.cards,
        stray_rows=tuple(sorted(source.stray_rows)),
    )


def _geometry(source: Source, species: list[Species]) -> Geometry:
    if not source.keywords.whole("space_group"):
        return read_geometry(source, species)
    from .space_group import expand_space_group  # gemmi is slow to import

    return expand_space_group(source, *read_sites(source, species), species)
