import pytest
from reading import read

SPECIES = "Fe1 56 Fe.upf\nFe2 56 Fe.upf\n"


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Reads an input with these additions. Its folder has the heads of two UPF files, one of each version."""
    monkeypatch.delenv("ESPRESSO_PSEUDO", raising=False)
    monkeypatch.delenv("ESPRESSO_TMPDIR", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "Fe.upf").write_text('<UPF>\n<PP_HEADER element="Fe"\n z_valence="  1.6E+01"/>')
    (tmp_path / "old.upf").write_text("<PP_HEADER>\n 0 Version\n Fe  Element\n 8.000  Z valence\n</PP_HEADER>")

    def job(system="", cards="", species=SPECIES, lattice="ibrav=3, celldm(1)=10"):
        first, second = (row.split()[0] for row in species.splitlines())
        text = f"&system\n {lattice}, nat=2, ntyp=2, ecutwfc=30\n {system}\n/\nATOMIC_SPECIES\n{species}"
        return read(tmp_path, f"{text}ATOMIC_POSITIONS alat\n{first} 0 0 0\n{second} .25 .25 .25\n{cards}", "job.in")

    return job
