"""Recognises the files of Quantum ESPRESSO's other programs, so that an error can name them."""

import re

_BY_NAMELIST = {
    "inputph": "ph.x",
    "inputpp": "pp.x, epsilon.x or pw2wannier90.x",
    "plot": "pp.x",
    "bands": "bands.x",
    "dos": "dos.x",
    "projwfc": "projwfc.x",
    "fermi": "fs.x",
    "inputhp": "hp.x",
    "path": "neb.x",
    "input": "q2r.x, matdyn.x, dynmat.x or ld1.x",
    "inputepw": "epw.x",
    "inputcond": "pwcond.x",
    "inputgipaw": "gipaw.x",
    "input_xspectra": "xspectra.x",
    "lr_input": "turbo_lanczos.x or its kin",
    "wannier": "kcw.x",
}
_OWN_COMMANDS = {"bands.x": "ksafbb bands", "dos.x": "ksafbb dos", "projwfc.x": "ksafbb dos"}


def refuse_other_programs(text: str) -> None:
    """Raise a ValueError that names the program, if the text is another one's input or is an output."""
    if banner := re.search(r"^ *+Program (\w{1,20}) v\.\S+ starts", text, re.MULTILINE):
        raise ValueError(f"this is an output of Quantum ESPRESSO's {banner[1]}, and only an input of pw.x is read")
    groups = [name.lower() for name in re.findall(r"^ *+& *+([A-Za-z]\w*)", text, re.MULTILINE)]
    other = next((group for group in groups if group in _BY_NAMELIST), None)
    if other and ("system" not in groups or "path" in groups):  # neb.x's input holds one of pw.x
        program = _BY_NAMELIST[other]
        remedy = f": {_OWN_COMMANDS[program]} does its work, from the scf job" if program in _OWN_COMMANDS else ""
        raise ValueError(f"&{other} makes this an input of {program}, and only those of pw.x are run{remedy}")
