"""PySCF's names of dispersion corrections, such as "d3bj", "d3zeroatm", "d4:pbe" and the ending of "pbe-d3bj"."""

import re
from typing import Any, NamedTuple

from .checks import suggestion

D3_DAMPINGS = {
    "d3bj": "Rational",
    "d3zero": "Zero",
    "d3bjm": "ModifiedRational",
    "d3zerom": "ModifiedZero",
    "d3op": "OptimizedPower",
    "d3cso": "CSO",
}
_VERSIONS = ("d2", *D3_DAMPINGS, "d4")
_NAME = re.compile(rf"({'|'.join(_VERSIONS)})((?<!d2)(?:2b|atm))?(?::([\w()+-]+))?")
# It has PBE's exchange where libxc's has PW91's.
X3LYP_OF_PW_X = "0.218*hf+0.073*lda+0.542385*b88+0.166615*pbe,0.129*vwn_rpa+0.871*lyp"
_SPELLINGS = {  # the libraries' names, also for the hybrids that a pw.x input spells out
    "pbe,pbe": "pbe",
    "b3lyp5": "b3lyp",
    "bp86": "bp",
    r"[\d.]+\*hf\+[\d.]+\*pbe,pbe": "pbe0",
    r"-[\d.]+\*wpbeh\+pbe\+[\d.]+\*sr_hf\([\d.]+\),pbe": "hse06",
    re.escape(X3LYP_OF_PW_X): "x3lyp",
}


class Dispersion(NamedTuple):
    version: str
    three_body: bool
    method: str  # the functional whose parameters it takes

    @classmethod
    def named(cls, disp: str, xc: str) -> "Dispersion":
        found = _NAME.fullmatch(disp)
        assert found
        three_body = found[2] == "atm" or (found[1] == "d4" and not found[2])
        names = (name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, xc.lower()))
        return cls(found[1], three_body, found[3] or next(names, xc.lower()))


def check(name: str, value: Any) -> str | bool:
    """Check the name of a dispersion correction. False or "none" takes away the one that a file asks for."""
    if value is False or (isinstance(value, str) and value.lower() == "none"):
        return False
    if not isinstance(value, str) or not _NAME.fullmatch(value.lower()):
        raise ValueError(
            f"{name} must be none or one of {', '.join(_VERSIONS)}, with atm for D3's three-body terms and "
            f":functional for other parameters, not {value!r:.60}{suggestion(value, _VERSIONS)}"
        )
    return value.lower()


def split(xc: str) -> tuple[str, str | None]:
    """Split a name such as "pbe-d3bj" into the functional and its dispersion correction, if it has one."""
    found = re.fullmatch(r"(.+?)-(d[234]\w*)", xc, re.IGNORECASE)
    if not found or re.match("w?b97[mx]", xc, re.IGNORECASE):  # with those the ending selects another functional too
        return xc, None
    return found[1], str(check(f"the ending of xc={xc!r}", found[2]))
