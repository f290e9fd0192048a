"""pw.x's starting_ns_eigenvalue(place, spin, species), whose rows are (spin, place, value) from 0 in the option."""

import pytest
from reading import options_of

from ksafbb.io.pw_input import atoms_of, parse_input
from ksafbb.io.pw_input.writer import PwInputWriter


def text(stated, first="Fe1", second="Fe2"):
    return (
        f"&system ibrav=3, celldm(1)=10, nat=2, ntyp=2, ecutwfc=30, nspin=2, tot_magnetization=0, {stated} /\n"
        "ATOMIC_SPECIES\nFe1 56 Fe.upf\nFe2 56 Fe.upf\n"
        f"ATOMIC_POSITIONS alat\n{first} 0 0 0\n{second} .25 .25 .25\nHUBBARD atomic\nU Fe1-3d 4\nU Fe2-3d 4\n"
    )


@pytest.fixture
def parsed(tmp_path):
    (tmp_path / "Fe.upf").write_text('<UPF>\n<PP_HEADER element="Fe"\n z_valence="  1.6E+01"/>')
    return lambda content: parse_input(content, tmp_path)


@pytest.mark.parametrize(
    ("stated", "option"),
    [
        ("starting_ns_eigenvalue(3,2,1)=1, starting_ns_eigenvalue(3,1,2)=1", {"0": [[1, 2, 1]], "1": [[0, 2, 1]]}),
        ("starting_ns_eigenvalue(4,1,1)=0 1, starting_ns_eigenvalue(4,1,2)=0 1", {"Fe": [[0, 3, 0], [0, 4, 1]]}),
        ("starting_ns_eigenvalue(3,2,1)=-1", None),
    ],
)
def test_the_values_reach_their_atoms(parsed, stated, option):
    assert options_of(atoms_of(parsed(text(stated)))).get("hubbard_eigenvalues") == option


def test_a_value_for_no_orbital_is_named(parsed):
    with pytest.warns(UserWarning, match=r"starting_ns_eigenvalue\(6,1,1\)=1 is for no orbital"):
        options_of(atoms_of(parsed(text("starting_ns_eigenvalue(6,1,1)=1"))))
    with pytest.raises(ValueError, match="needs three indices"):
        atoms_of(parsed(text("starting_ns_eigenvalue(5)=1")))


def test_the_next_input_keeps_them_though_it_numbers_its_species_anew(parsed):
    source = parsed(text("starting_ns_eigenvalue(3,2,1)=1", "Fe2", "Fe1"))
    atoms = atoms_of(source)
    again = atoms_of(parsed(PwInputWriter(atoms, source, {}).text(atoms)))
    assert options_of(again)["hubbard_eigenvalues"] == {"1": [[1, 2, 1]]}
