"""Translates Quantum ESPRESSO's names of functionals, from `input_dft` and UPF headers, to PySCF's spelling."""

import re

from ..core.dispersion_names import X3LYP_OF_PW_X
from .vdw_names import NONLOCAL_PARTS, VDW_FUNCTIONALS, join_nonlocal, split_nonlocal

# Quantum ESPRESSO adds a gradient correction to a local part, and libxc's GGAs hold both: only these pairs translate.
_EXCHANGE = {
    ("SLA", "NOGX"): "lda",
    ("RXC", "NOGX"): "lda_x_rel",
    ("SLA", "B88"): "b88",
    ("SLA", "GGX"): "pw91",
    ("SLA", "PBX"): "pbe",
    ("SLA", "PBE"): "pbe",
    ("SLA", "REVX"): "pbe_r",
    ("SLA", "RPB"): "pbe_r",
    ("SLA", "HHNX"): "rpbe",
    ("SLA", "PSX"): "pbe_sol",
    ("SLA", "WCX"): "wc",
    ("SLA", "PW86"): "pw86",
    ("SLA", "RW86"): "rpw86",
    ("SLA", "B86B"): "b86_mgc",
    ("SLA", "C09X"): "c09x",
    ("SLA", "CX13"): "lv_rpw86",
    ("SLA", "OBK8"): "optb88_vdw",
    ("SLA", "OB86"): "optb86b_vdw",
    ("SLA", "B86R"): "b86_r",
    ("SLA", "W31X"): "df3_opt1",
    ("SLA", "W32X"): "df3_opt2",
    ("SLA", "SOX"): "sogga",
    ("SLA", "Q2DX"): "q2d",
    ("SLA", "EVX"): "ev93",
    ("NOX", "OPTX"): "optx",
}
_CORRELATION = {
    ("NOC", "NOGC"): "",
    ("PZ", "NOGC"): "pz",
    ("PW", "NOGC"): "pw",
    ("VWN", "NOGC"): "vwn",
    ("WIG", "NOGC"): "wigner",
    ("HL", "NOGC"): "hl",
    ("GL", "NOGC"): "gl",
    ("OBZ", "NOGC"): "ob_pz",
    ("OBW", "NOGC"): "ob_pw",
    ("PZ", "P86"): "p86",
    ("PW", "GGC"): "pw91",
    ("LYP", "BLYP"): "lyp",
    ("PW", "PBC"): "pbe",
    ("PW", "PBE"): "pbe",
    ("PW", "PSC"): "pbe_sol",
    ("PW", "Q2DC"): "q2d",
}
_TERMS = [{pair[part] for pair in table} for part in (0, 1) for table in (_EXCHANGE, _CORRELATION)]
_ABSENT_TERMS = ("NOX", "NOC", "NOGX", "NOGC")

_USUAL_SPELLING = {
    "pbe,pbe": "pbe",
    "pbe_sol,pbe_sol": "pbesol",
    "pbe_r,pbe": "revpbe",
    "rpbe,pbe": "rpbe",
    "pw91,pw91": "pw91",
    "b88,lyp": "blyp",
    "b88,p86": "bp86",
    "optx,lyp": "olyp",
}
_HYBRIDS = {
    "HF": "hf",
    "PBE0": "pbe0",
    "PB0X PW PB0X PBC": "pbe0",
    "HSE": "hse06",
    "SLA PW HSE PBC": "hse06",
    "B3LYP": "b3lyp5",  # with VWN5
    "B3LP B3LP B3LP B3LP": "b3lyp5",
    "B3LYP V1R": "b3lyp",
    "X3LYP": "x3lyp",
    "BHAHLYP": "bhandhlyp",
    "BHANDHLYP": "bhandhlyp",
    "SCAN0": "scan0",
}
_WHOLE_NAMES = _HYBRIDS | {
    "LDA": "lda,pz",
    "PZ": "lda,pz",
    "PW": "lda,pw",
    "VWN": "lda,vwn",
    "VWN RPA": "lda,vwn_rpa",
    "SLA VWN RPA": "lda,vwn_rpa",
    "PBE": "pbe",
    "PBESOL": "pbesol",
    "REVPBE": "revpbe",
    "RPBE": "rpbe",
    "PW91": "pw91",
    "BLYP": "blyp",
    "OLYP": "olyp",
    "BP": "bp86",
    "B88": "b88,pz",
    "PBC": "lda,pbe",
    "WC": "wc,pbe",
    "PW86PBE": "pw86,pbe",
    "B86BPBE": "b86_mgc,pbe",
    "SOGGA": "sogga,pbe",
    "Q2D": "q2d,q2d",
    "PBEQ2D": "q2d,q2d",
    "EV93": "ev93,pw",
    "HCTH": "hcth_120",
    "NOX NOC HCTH HCTH": "hcth_120",
    "TPSS": "tpss",
    "SLA PW TPSS TPSS": "tpss",
    "M06L": "m06l",
    "NOX NOC M6LX M6LC": "m06l",
    "SCAN": "scan",
    "RSCAN": "rscan",
    "R2SCAN": "r2scan",
    **{name.upper().replace("-", " "): name for name in VDW_FUNCTIONALS},
    "BEEF": "beef-vdw",
}
# pw.x's indices of local exchange, local correlation, and the gradient correction of each.
_INDEXED_TERMS = (
    {0: "NOX", 1: "SLA", 3: "RXC"},
    dict(enumerate(("NOC", "PZ", "VWN", "LYP", "PW", "WIG", "HL", "OBZ", "OBW", "GL"))),
    {0: "NOGX", 1: "B88", 2: "GGX", 3: "PBX", 4: "REVX", 6: "OPTX", 10: "PSX", 11: "WCX", 13: "RW86", 16: "C09X"}
    | {17: "SOX", 19: "Q2DX", 21: "PW86", 22: "B86B", 25: "EVX", 44: "HHNX"}
    | {23: "OBK8", 24: "OB86", 26: "B86R", 27: "CX13", 45: "W31X", 46: "W32X"},
    {0: "NOGC", 1: "P86", 2: "GGC", 3: "BLYP", 4: "PBC", 8: "PSC", 12: "Q2DC"},
)
_BY_INDICES: dict[tuple[int, ...], str] = {  # the functionals that are no sum of those terms
    (1, 11, 0, 0, 0, 0): "VWN RPA",
    (0, 0, 5, 5, 0, 0): "HCTH",
    (5, 0, 0, 0, 0, 0): "HF",
    (6, 4, 8, 4, 0, 0): "PBE0",
    (1, 4, 12, 4, 0, 0): "HSE",
    (7, 12, 9, 7, 0, 0): "B3LYP",
    (7, 13, 9, 7, 0, 0): "B3LYP V1R",
    (9, 14, 28, 13, 0, 0): "X3LYP",
    (6, 4, 42, 3, 0, 0): "BHAHLYP",
    (0, 0, 0, 0, 1, 0): "TPSS",
    (0, 0, 0, 0, 2, 0): "M06L",
    (0, 0, 0, 0, 5, 0): "SCAN",
    (0, 0, 0, 0, 6, 0): "SCAN0",
}
_SYNONYMS = {"lda": "lda,", "svwn": "lda,vwn", "lda,vwn5": "lda,vwn", "pbeh": "pbe0", "b3lypg": "b3lyp"}
_SPELT_OUT = {  # the hybrids whose numbers a pw.x input may set
    r"[\d.]+\*hf\+[\d.]+\*pbe,pbe": "PBE0",
    r"-[\d.]+\*wpbeh\+pbe\+[\d.]+\*sr_hf\([\d.]+\),pbe": "HSE",
    re.escape(X3LYP_OF_PW_X): "X3LYP",
}
_BY_NUMBERS: dict[tuple[int, ...], str] = {  # libxc's numbers of the functionals that have a usual spelling
    (1, 7): "lda,vwn",
    (1, 9): "lda,pz",
    (1, 12): "lda,pw",
    (101, 130): "pbe",
    (102, 130): "revpbe",
    (106, 131): "blyp",
    (106, 132): "bp86",
    (109, 134): "pw91",
    (116, 133): "pbesol",
    (117, 130): "rpbe",
    (202, 231): "tpss",
    (263, 267): "scan",
    (497, 498): "r2scan",
}
_OWN_FORM = "pw.x has a form of its own"
_FLAT_POINTS = "pw.x drops all exchange at mesh points where the density is flat, as on sites of high symmetry"
_UNLIKE_PW_X = dict.fromkeys(("sogga", "q2d", "m06l", "bhandhlyp", "wigner", "ob_pw"), _OWN_FORM)
_UNLIKE_PW_X |= dict.fromkeys(("olyp", "optx", "hcth_120"), _FLAT_POINTS)


def libxc_name(text: str) -> str:
    """Translate a name such as PBE, terms such as SLA PW PBX PBC, or numbers. A functional has one spelling."""
    words = re.findall(r"[^\s+_-]+", text.upper())
    if len(words) > 1 and words[-1].lower() in NONLOCAL_PARTS and (semilocal := _from_terms(words[:-1])):
        return join_nonlocal(semilocal, words[-1].lower())
    if len(words) == 5 and words[4] in (*_WHOLE_NAMES, "NONLC"):  # old UPF files repeat the short name
        words.pop()
    name = _WHOLE_NAMES.get(" ".join(words)) or _from_numbers(words) or _from_terms(words)
    if name is None:
        nonlocal_correlation = re.search("VDW|VV10|BEEF", text.upper())
        cause = "this form of nonlocal van der Waals correlation is" if nonlocal_correlation else "it is unknown or"
        raise ValueError(f"the functional {' '.join(text.split())!r:.80} cannot be used: {cause} unsupported")
    return name


def espresso_name(xc: str) -> str:
    """Return Quantum ESPRESSO's name for a functional in PySCF's spelling. A hybrid's fractions are no part of it."""
    semilocal, part = split_nonlocal(xc)
    if part and (name := join_nonlocal(semilocal, part)) in VDW_FUNCTIONALS:
        return name.upper()
    name = semilocal.lower().replace(" ", "")
    if part:
        name = next((parts for parts, usual in _USUAL_SPELLING.items() if usual == name), name)
        return f"{_terms(name, xc)} {part.upper()}"
    name = _USUAL_SPELLING.get(name) or _SYNONYMS.get(name, name)
    short = [theirs for theirs, ours in _WHOLE_NAMES.items() if ours == name and theirs != "LDA"]
    short += [theirs for pattern, theirs in _SPELT_OUT.items() if re.fullmatch(pattern, name)]
    if short:
        return next((theirs for theirs in short if " " not in theirs), short[0].replace(" ", "-"))
    return _terms(name, xc)


def _terms(name: str, xc: str) -> str:
    """Spell "exchange,correlation" as pw.x's four terms."""
    for (local_x, gradient_x), exchange in _EXCHANGE.items():
        for (local_c, gradient_c), correlation in _CORRELATION.items():
            if name == f"{exchange},{correlation}":
                return f"{local_x} {local_c} {gradient_x} {gradient_c}"
    raise ValueError(f"Quantum ESPRESSO has no name for the functional {xc!r:.80}")


def is_hybrid(name: str) -> bool:
    """Tell whether a name that `libxc_name` gave has exact exchange."""
    return name in _HYBRIDS.values()


def difference_from_pw_x(text: str) -> str | None:
    """Say why pw.x's energy will differ from ours for the functional that it calls `text`, if it will."""
    name = libxc_name(text)
    if text.strip().upper() == "VWN":
        return "pw.x reads VWN as correlation with no exchange. libxc's Slater exchange is added here, as for SLA+VWN"
    causes = [cause for part in name.split(",") if (cause := _UNLIKE_PW_X.get(part))]
    return f"libxc's {name} is used, so the energy can differ from pw.x's: {causes[0]}" if causes else None


def _from_numbers(words: list[str]) -> str | None:
    """Read pw.x 7's form XC-001I-004I-000I-130L-000I-000I. I marks pw.x's own index, and L a number of libxc.

    The places are exchange and correlation of the LDA, of the GGA and of the meta-GGA.
    """
    if words[:1] != ["XC"] or len(words) > 7 or not all(re.fullmatch("[0-9]{3}[IL]", word) for word in words[1:]):
        return None
    places = [*words[1:], *["000I"] * (7 - len(words))]
    own, libxc = (tuple(int(word[:3]) * (word[3] == mark) for word in places) for mark in "IL")
    if not any(libxc) and own in _BY_INDICES:
        return _WHOLE_NAMES[_BY_INDICES[own]]
    if not any(own) and (usual := _BY_NUMBERS.get(tuple(filter(None, libxc)))):
        return usual
    exchange, correlation = (_numbered_part(part, own[part::2], libxc[part::2]) for part in (0, 1))
    if not exchange or correlation is None:
        return None
    name = f"{exchange},{correlation}"
    return _USUAL_SPELLING.get(name, name)


def _numbered_part(part: int, own: tuple[int, ...], libxc: tuple[int, ...]) -> str | None:
    """Name the exchange (part 0) or the correlation (part 1), from its numbers for the LDA, GGA and meta-GGA."""
    if not any(libxc):
        terms = _INDEXED_TERMS[part].get(own[0], ""), _INDEXED_TERMS[part + 2].get(own[1], "")
        return None if own[2] else (_EXCHANGE, _CORRELATION)[part].get(terms)
    if any(own) or libxc.count(0) != 2:  # libxc's GGAs hold their local part, which would count twice
        return None
    from pyscf.dft.libxc import XC_CODES  # slow to import

    family = ("LDA", "GGA", "MGGA")[libxc.index(max(libxc))]
    pattern = re.compile(f"{family}_{('XC?', 'C')[part]}(_|$)")
    return next((name.lower() for name, code in XC_CODES.items() if code == max(libxc) and pattern.match(name)), None)


def _from_terms(words: list[str]) -> str | None:
    """Translate up to four terms in any order: local exchange and correlation, and their gradient corrections."""
    terms: dict[int, str] = {}
    for word in words:
        place = next((place for place, known in enumerate(_TERMS) if word in known and place not in terms), None)
        if place is None:
            return None
        terms[place] = word
    if terms.get(2) == "PBE":  # the one word that names both corrections
        terms.setdefault(3, "PBE")
    local_x, local_c, gradient_x, gradient_c = (terms.get(place, absent) for place, absent in enumerate(_ABSENT_TERMS))
    if (local_x, gradient_x) not in _EXCHANGE or (local_c, gradient_c) not in _CORRELATION:
        return None
    name = f"{_EXCHANGE[local_x, gradient_x]},{_CORRELATION[local_c, gradient_c]}"
    return _USUAL_SPELLING.get(name, name)
