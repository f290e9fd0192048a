"""Names the functionals with nonlocal correlation, as pw.x does, and splits them into their two parts."""

# pw.x's words for the nonlocal part alone.
NONLOCAL_PARTS = ("vdw1", "vdw2", "w31c", "w32c", "wc6", "vv10")
# The semilocal part by libxc's names, and the nonlocal one.
VDW_FUNCTIONALS = {
    "vdw-df": ("pbe_r,pw", "vdw1"),
    "vdw-df-cx": ("lv_rpw86,pw", "vdw1"),
    "vdw-df-c09": ("c09x,pw", "vdw1"),
    "vdw-df-obk8": ("optb88_vdw,pw", "vdw1"),
    "vdw-df-ob86": ("optb86b_vdw,pw", "vdw1"),
    "vdw-df2": ("rpw86,pw", "vdw2"),
    "vdw-df2-c09": ("c09x,pw", "vdw2"),
    "vdw-df2-b86r": ("b86_r,pw", "vdw2"),
    "vdw-df3-opt1": ("df3_opt1,pw", "w31c"),
    "vdw-df3-opt2": ("df3_opt2,pw", "w32c"),
    "vdw-df-c6": ("b86_r,pw", "wc6"),
    "beef-vdw": ("gga_xc_beefvdw", "vdw2"),
    "rvv10": ("rpw86,pbe", "vv10"),
}
_SYNONYMS = {
    "vdw-df1": "vdw-df",
    "optb88-vdw": "vdw-df-obk8",
    "optb86b-vdw": "vdw-df-ob86",
    "rev-vdw-df2": "vdw-df2-b86r",
    "beef": "beef-vdw",
}


def split_nonlocal(xc: str) -> tuple[str, str | None]:
    """Split a name such as "vdw-df2" or "pbe,pw+vdw1" into the semilocal functional and any nonlocal part."""
    if not isinstance(xc, str):
        return xc, None
    name = xc.lower().strip()
    semilocal, _, ending = name.rpartition("+")
    if semilocal and ending in NONLOCAL_PARTS:
        return semilocal, ending
    return VDW_FUNCTIONALS.get(_SYNONYMS.get(name, name), (xc, None))


def join_nonlocal(semilocal: str, part: str) -> str:
    """Return the one name of a functional with these two parts."""
    return next((name for name, own in VDW_FUNCTIONALS.items() if own == (semilocal, part)), f"{semilocal}+{part}")
