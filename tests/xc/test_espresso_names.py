import pytest
from pyscf.dft import libxc

from ksafbb.xc import espresso_names
from ksafbb.xc.espresso_names import libxc_name


@pytest.mark.parametrize(
    ("spellings", "name", "numbers"),
    [  # the numbers are libxc's own
        (["PBE", "pbe ", "SLA PW PBX PBC", " SLA  PW   PBE  PBE", "SLA-PW-PBX-PBC", "sla+pw+pbe"], "pbe", [101, 130]),
        (["SLA  PW   PBE  PBE     PBE", "XC-000i-000i-101L-130L-000i-000i"], "pbe", [101, 130]),
        (["PZ", "LDA", "SLA PZ NOGX NOGC", "SLA  PZ   NOGX NOGC   PZ", "sla+pz"], "lda,pz", [1, 9]),
        (["PW", "SLA PW NOGX NOGC"], "lda,pw", [1, 12]),
        (["PBESOL", "PBEsol", "SLA PW PSX PSC"], "pbesol", [116, 133]),
        (["BLYP", " SLA  LYP  B88  BLYP", "sla+b88+lyp+blyp"], "blyp", [106, 131]),
        (["PW91", "SLA PW GGX GGC"], "pw91", [109, 134]),
        (["revPBE", "SLA PW REVX PBC", "SLA PW RPB PBE"], "revpbe", [102, 130]),
        (["RPBE", "SLA PW HHNX PBC"], "rpbe", [117, 130]),
        (["BP", "SLA PZ B88 P86"], "bp86", [106, 132]),
        (["WC", "SLA PW WCX PBC"], "wc,pbe", [118, 130]),
        (["TPSS", " SLA  PW   TPSS TPSS"], "tpss", [202, 231]),
        (["PBE0"], "pbe0", [406]),
        (["HSE"], "hse06", [428]),
    ],
)
def test_each_functional_has_one_spelling(spellings, name, numbers):
    assert {libxc_name(spelling) for spelling in spellings} == {name}
    assert [number for number, _ in libxc.parse_xc(name)[1]] == numbers


def test_pyscf_knows_every_name_and_no_two_mean_the_same():
    terms = [" ".join(x + c) for x in espresso_names._EXCHANGE for c in espresso_names._CORRELATION]
    names = {libxc_name(text) for text in [*terms, *espresso_names._WHOLE_NAMES]}
    assert len({repr(libxc.parse_xc(name)) for name in names}) == len(names)
    assert all(espresso_names.is_hybrid(name) == libxc.is_hybrid_xc(name) for name in names)


@pytest.mark.parametrize(
    "text",
    ["vdW-DF", "vdw-df2-b86r", "SLA PW REVX NOGC VDW1", "rVV10", "BEEF-vdW", "SLA PZ PBX PBC", "PBEE", "SLA SLA"],
)
def test_what_has_no_equal_is_refused_by_name(text):
    with pytest.raises(ValueError, match=text):
        libxc_name(text)
