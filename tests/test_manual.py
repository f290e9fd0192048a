"""The README and docs/ as a reader meets them."""

import os
import re
import shlex
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from systems import MOLECULES, ROOT

from ksafbb.cli import main
from ksafbb.core.options import PUBLIC
from ksafbb.pseudo import store
from ksafbb.workflows.vibrations import spectrum

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    """Python blocks and ksafbb commands, in order."""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if language == "python":
            yield block
        elif language == "sh":
            commands = re.findall(r"(?:^|\.venv/bin/)ksafbb (.*)", block, re.MULTILINE)
            yield from (shlex.split(command, comments=True) for command in commands)


def without_dojo(command):
    """GTH tables stand in for the files that would have to be fetched."""
    return shlex.split(shlex.join(command).replace("--pseudo dojo", "--xc pbe --ecut 12"))


# What makes an example cheap, and leaves its calls and flags as they are.
CHEAPER = {
    "--pseudo dojo --primitive --stress-tol 0.2": "--primitive --ecut 3 --kmesh 2 2 2 --only ecut --stress-tol 900",
    "--pseudo dojo --supercell 2 2 2 --kmesh 6 6 6": "--xc pbe --ecut 5 --kmesh 2 2 2 --supercell 1 1 1",
    "--ecut 6 --smearing 0.02 --energy-tol 0.01": "--ecut 3 --kmesh 2 2 2 --only ecut --smearing 0.02 --energy-tol 9",
    "ecut=6, smearing=0.02, energy_tol=0.01": "ecut=3, kmesh=(2, 2, 2), only='ecut', smearing=0.02, energy_tol=9",
    "--supercell 2 2 2 --ecut 8 --kmesh 8 8 8": "--supercell 1 1 1 --ecut 3 --kmesh 2 2 2",
    "supercell=(2, 2, 2), ecut=8, kmesh=(8, 8, 8)": "supercell=(1, 1, 1), ecut=3, kmesh=(2, 2, 2)",
    "def2-svp": "sto-3g",
    "compare molecules/water.xyz": "compare molecules/water.xyz --xc hf --basis sto-3g",
    "silicon.cif --pseudo dojo": "silicon.cif --xc pbe --ecut 5 --kmesh 2 2 2 --smax 1",
    "bands si.h5": "bands si.h5 --npoints 20",
    "dos si.h5": "dos si.h5 --dos-kmesh 3 3 3",
    "--ecut 8 --kmesh 3 3 3": "--ecut 4 --kmesh 2 2 2",
    '"ecut": 6': '"ecut": 3, "starts": 1, "conv_tol": 1e-4',
    "--kspacing 0.25": "--kspacing 0.6",
}


def cheaper(example):
    text = example if isinstance(example, str) else shlex.join(example)
    for costly, cheap in CHEAPER.items():
        text = text.replace(costly, cheap)
    return text if isinstance(example, str) else shlex.split(text)


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("form", ["cheaper", pytest.param("as written", marks=pytest.mark.slow)])
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, form, tmp_path, monkeypatch):
    if form == "cheaper" and page.name == "recipes.md":
        pytest.skip("test_recipes.py runs them in a small form")
    if form == "cheaper":
        save = Figure.savefig
        monkeypatch.setitem(spectrum._SPACINGS, 3, 0.3)
        monkeypatch.setattr("pyscf.dft.gen_grid.Grids.level", 1)
        monkeypatch.setattr(Figure, "savefig", lambda figure, path, dpi: save(figure, path, dpi=20))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "molecules").symlink_to(MOLECULES)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.setenv("KSAFBB_CACHE", str(tmp_path / "cache"))
    if data := os.environ.get("KSAFBB_TEST_DATA"):
        store.install("dojo", Path(data, "pseudos", "dojo"))
    names = {}
    for example in map(cheaper, examples(page)) if form == "cheaper" else examples(page):
        if isinstance(example, str):
            exec(example, names)
            assert all(getattr(value, "converged", True) for value in names.values())
        else:
            assert main(example if data else without_dojo(example)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_the_table_of_options_names_them_all():
    table = (ROOT / "docs" / "options.md").read_text().partition("## The command line")[0]
    names = [name for cell in re.findall(r"^\| (`.*?) \|", table, re.MULTILINE) for name in re.findall(r"\w+", cell)]
    assert sorted(names) == sorted(PUBLIC)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^.*\.venv/bin/pytest.*$", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()


def test_the_files_that_the_architecture_names_exist():
    names = re.findall(r"`([\w./]+(?:\.py|/))`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(names) > 80
    for name in set(names) - {"jobs/"}:  # that is in KSAFBB_TEST_DATA
        assert (ROOT / name).exists() or any(ROOT.glob(f"ksafbb/**/{name}")), name


def test_the_readmes_first_command_needs_no_download():
    first = next(examples(ROOT / "README.md"))
    assert first[:2] == ["run", "examples/silicon.cif"] and "--pseudo" not in first
