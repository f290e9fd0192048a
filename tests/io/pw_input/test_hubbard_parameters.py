"""J0, alpha, beta and V in a pw.x input."""

import pytest
from ase import units
from reading import options_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EV = 1 / units.Hartree
CARD = "HUBBARD atomic\nU Fe1-3d 4\nU Fe2-3d 4\n"
FCC = "ibrav=2, celldm(1)=8.3"


def test_one_v_stands_for_the_pairs_that_pw_x_lists(job):
    """In zinc blende pw.x 7.5 gives atom 1 the neighbours 2, 24, 26 and 40."""
    card = options_of(job("", CARD + "V Fe1-3d Fe2-3d 1 2 1.0", lattice=FCC))
    rows = "".join(f"V Fe1-3d Fe2-3d 1 {neighbour} 1.0\n" for neighbour in (2, 24, 26, 40))
    as_hp_x = job("", f"HUBBARD atomic\nV Fe1-3d Fe1-3d 1 1 4\nV Fe2-3d Fe2-3d 2 2 4\n{rows}", lattice=FCC)
    older = "lda_plus_u=T, lda_plus_u_kind=2, Hubbard_V(1,1,1)=4, Hubbard_V(2,2,1)=4, Hubbard_V(2,17,1)=1"
    assert len(card["hubbard_v"]) == 4 and card["hubbard"] == {"Fe": ("3d", 4 / units.Hartree)}
    for *_, v, a, b, c in card["hubbard_v"]:
        bond = as_hp_x.positions[1] + (a, b, c) @ as_hp_x.cell
        assert v == pytest.approx(EV) and abs(bond) == pytest.approx(8.3 * units.Bohr / 4)
    assert options_of(as_hp_x) == card
    assert options_of(job(older, lattice=FCC))["hubbard_v"] == card["hubbard_v"]


def test_a_parameter_of_one_species_goes_to_its_atoms(job):
    options = options_of(job("nspin=2, Hubbard_beta(2)=.2", CARD + "J0 Fe1-3d 1\nJ0 Fe2-3d 1\nJ Fe1-3d 0.0"))
    assert options["hubbard_j0"] == pytest.approx({"Fe": EV})
    assert options["hubbard_beta"] == pytest.approx({"1": 0.2 * EV})


def test_liechtensteins_form_without_j_is_dudarevs(job):
    older = "lda_plus_u=T, Hubbard_U(1)=4"
    assert options_of(job(f"{older}, lda_plus_u_kind=1, Hubbard_J(1,1)=0")) == options_of(job(older))


@pytest.mark.parametrize(
    ("system", "cards", "remark"),
    [
        ("", CARD + "ALPHA Fe1-3d 0.1", "pw.x 7.5 holds the potential"),
        ("", CARD + "J0 Fe1-3d 1\nV Fe1-3d Fe2-3d 1 2 1", "J0 of Fe1 is not used"),
        ("lda_plus_u=T, Hubbard_U(1)=4, Hubbard_V(1,2,1)=1", "", "Hubbard_V is not used"),
    ],
)
def test_where_pw_x_differs_is_said(system, cards, remark, job):
    with pytest.warns(UserWarning, match=remark):
        options_of(job(system, cards))


@pytest.mark.parametrize(
    ("system", "cards", "cause"),
    [
        ("", CARD + "V Fe1-3d Fe2-3d 1 55 1", "line 1.: V needs one of the 2 atoms, and one of the 54"),
        ("", CARD + "V Fe1-3d Fe2-3d 1 3 1", "other species than those of its atoms, Fe1 and Fe1"),
        ("", CARD + "V Fe1-3d Fe2-3d 1 1.0", "expected V"),
        ("", CARD + "V Fe1-3d Fe2-3d 1 2 1\nV Fe1-3d Fe2-3d 1 2 2", "a second V"),
        ("", CARD + "V Fe1-3d Fe2-4s 1 2 1", "a second shell of Fe2"),
        ("", CARD + "U Fe1-3d 5 1 2 3", "U Fe1-3d 5 1 2 3"),
        ("", "HUBBARD atomic\nJ0 Fe1-3d 1", "J0 of Fe1 without a U"),
        ("Hubbard_alpha(2)=1", "HUBBARD atomic\nU Fe1-3d 1d-8", "Fe2, for which the HUBBARD card names no shell"),
        ("Hubbard_J0(1)=1", CARD, "cannot go with Hubbard_J0"),
        ("lda_plus_u=T, lda_plus_u_kind=2, Hubbard_V(1,2,3)=1", "", r"hubbard_v\(1,2,3\).*second shell"),
        ("lda_plus_u=T, lda_plus_u_kind=2, Hubbard_U(1)=1", "", "Hubbard_U with lda_plus_u_kind=2"),
        ("lda_plus_u=T, lda_plus_u_kind=1, Hubbard_U(1)=4, Hubbard_J0(1)=1", "", "lda_plus_u_kind=1 with"),
    ],
)
def test_what_is_wrong_or_lacking_is_named(system, cards, cause, job):
    with pytest.raises(ValueError, match=cause):
        options_of(job(system, cards))
