"""Splits the text of a pw.x input into its namelists and cards."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from .cards import Card, Row, is_card, split_cards
from .namelist import Namelists, split_namelists
from .programs import refuse_other_programs


@dataclass
class Source:
    """Holds the parts of an input while they are parsed, and collects the rows that no card takes."""

    keywords: Namelists
    cards: dict[str, Card]
    folder: Path
    stray_rows: list[Row] = field(default_factory=list)  # pw.x passes over them

    @classmethod
    def of(cls, text: str, folder: Path) -> "Source":
        refuse_other_programs(text)
        has_system = re.search(r"[&$] *+system", text, re.IGNORECASE)  # without it, a fault of syntax would mislead
        keywords, outside = split_namelists(text if has_system else "", is_card)
        if "system" not in keywords.groups:
            raise ValueError("cannot be read as pw.x input: the namelist &system is missing")
        cards, before = split_cards(outside)
        # Any title may stand there, but an assignment was meant to count.
        return cls(keywords, cards, folder, [row for row in before if "=" in row.text])

    def card(self, name: str) -> Card:
        if name not in self.cards:
            raise ValueError(f"the card {name} is missing")
        return self.cards[name]

    def rows(self, card: Card, count: int, what: str, skip: int = 0) -> list[Row]:
        """Return the `count` rows that the card must have after the first `skip`. `what` states that count."""
        rows, rest = card.rows[skip : skip + count], card.rows[skip + count :]
        if len(rows) < count:
            raise ValueError(f"line {card.line}: {what}, but {len(rows)} rows follow {card.name}")
        self.stray_rows += rest[:1]
        return rows
