"""Quantum ESPRESSO's names of functionals, as `input_dft` and UPF headers give them, in PySCF's spelling."""

import re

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
}
# libxc's numbers, in pw.x 7's form XC-000I-000I-101L-130L-000I-000I.
_BY_NUMBERS = {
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


def libxc_name(text: str) -> str:
    """One spelling for each functional, from a short name such as PBE or from terms such as SLA PW PBX PBC."""
    words = re.findall(r"[^\s+_-]+", text.upper())
    if len(words) == 5 and words[4] in (*_WHOLE_NAMES, "NONLC"):  # old UPF files repeat the short name
        words.pop()
    name = _WHOLE_NAMES.get(" ".join(words)) or _from_numbers(words) or _from_terms(words)
    if name is None:
        nonlocal_correlation = re.search("VDW|VV10|BEEF", text.upper())
        cause = "nonlocal van der Waals correlation is" if nonlocal_correlation else "it is unknown or"
        raise ValueError(f"the functional {' '.join(text.split())!r:.80} cannot be used: {cause} unsupported")
    return name


def is_hybrid(name: str) -> bool:
    """For a name that `libxc_name` gave."""
    return name in _HYBRIDS.values()


def _from_numbers(words: list[str]) -> str | None:
    if words[:1] != ["XC"] or not all(re.fullmatch("000[IL]|[0-9]{3}L", word) for word in words[1:]):
        return None
    numbers = [int(word[:3]) for word in words[1:] if int(word[:3])]
    return _BY_NUMBERS.get((numbers[0], numbers[1])) if len(numbers) == 2 else None


def _from_terms(words: list[str]) -> str | None:
    """The terms are local exchange, local correlation, and the gradient correction of each, in any order."""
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
