"""What test_mpi.py runs, in one process and in several."""

import io
import json
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io import write
from systems import (
    ORBITAL_ORDER,
    aluminium,
    boxed_water,
    path_of,
    silicon,
    silicon_carbide,
    upf_files,
    zirconium_phosphide,
)

import ksafbb
from ksafbb.cli import main
from ksafbb.parallel import gathering
from ksafbb.parallel.launcher import is_first_process
from ksafbb.parallel.processes import world
from ksafbb.planewave.postprocess.cube import solved_orbital
from ksafbb.planewave.transforms import compiled

SPINORS = {"ecut": 3, "ecut_density": 40, "pseudo": upf_files(Se="se_so_paw"), "spin_orbit": True, "smearing": 0.02}


def canted_selenium():
    return Atoms("Se", cell=[4.4, 4.2, 3.8], pbc=True, magmoms=[[1.0, 0.5, 1.5]])


CASES = {
    "gamma": (boxed_water, {"ecut": 6, "bands": 5}),
    "fewer orbitals than ranks": (lambda: boxed_water()[1:], {"ecut": 6, "xc": "pbe", "orbitals": "complex"}),
    "spin": (boxed_water, {"ecut": 6, "charge": 1, "spin": 1}),
    "kmesh": (lambda: silicon(0.05), {"ecut": 4, "kmesh": (2, 2, 1)}),
    "metal": (aluminium, {"ecut": 5, "kmesh": (3, 3, 3), "smearing": 0.02}),
    "more bands than at first": (aluminium, {"ecut": 5, "kmesh": (3, 3, 3), "smearing": 0.06}),
    "smeared at gamma": (lambda: silicon(0.05), {"ecut": 4, "smearing": 0.03, "bands": 12}),
    "occupations": (lambda: silicon(0.2), {"ecut": 4, "occupations": [1.5, 2, 2, 2, 0.5]}),
    "ultrasoft": (boxed_water, {"ecut": 6, "ecut_density": 90, "pseudo": upf_files(O="o_us", H="h_paw"), "bands": 5}),
    "paw, cold": (
        silicon_carbide,
        {
            "ecut": 5,
            "ecut_density": 70,
            "pseudo": upf_files(Si="si_nc", C="c_paw"),
            "kmesh": (2, 2, 2),
            "kshift": (1, 1, 1),
        }
        | {"smearing": 0.04, "smearing_method": "cold"},
    ),
    "hybrid": (boxed_water, {"ecut": 5, "xc": "pbe0", "bands": 5}),
    "hybrid kmesh": (lambda: silicon(0.05), {"ecut": 3, "xc": "pbe0", "kmesh": (2, 1, 1), "bands": 5}),
    "vdw-df sheet": (
        lambda: Atoms("H2", [[0, 0, 0], [0.5, 0, 0.6]], cell=[2.5, 2.5, 10], pbc=True),
        {"ecut": 5, "xc": "vdw-df2", "disp": "d2:pbe", "isolated": "2d", "kmesh": (2, 1, 1)},
    ),
    "hybrid augmented": (
        boxed_water,
        {"ecut": 5, "ecut_density": 70, "xc": "pbe0", "bands": 5, "pseudo": upf_files(O="o_us", H="h_paw")},
    ),
    "meta-gga": (boxed_water, {"ecut": 5, "xc": "r2scan"}),
    "hubbard": (
        boxed_water,
        {"ecut": 6, "ecut_density": 90, "pseudo": upf_files(O="o_us"), "hubbard": {"O": ("2p", 0.2)}, "disp": "d3bj"},
    ),
    "hubbard v": (
        lambda: silicon(0.05),
        {"ecut": 4, "kmesh": (3, 1, 1), "hubbard": {"Si": ("3p", 0.1)}, "hubbard_v": [("Si", "Si", 0.05)]},
    ),
    "spinors": (canted_selenium, SPINORS | {"hubbard": {"Se": ("4p", 0.05)}, "hold_moments": "directions"}),
    "scf": (lambda: silicon(0.05), {"ecut": 4, "kmesh": (2, 1, 1), "solver": "scf"}),
}


def _analysis(mf):
    spin, density = mf._ks.model.spin.channels - 1, mf._ground.energy.density
    orbitals = [solved_orbital(mf._ks, density, np.array([k, 0, 0]), spin, 0, None) for k in (0, 0.2)]
    fields = {"potential": mf.potential(), "orbitals": 0.1 * np.sum(np.square(orbitals), axis=0)}
    if mf.ecut_density > 4 * mf.ecut:
        with warnings.catch_warnings(action="ignore"):  # of the atoms that are not PAW
            fields["all electrons"] = 0.01 * mf.all_electron_density(1)
    return {"charges": (0.1 * mf.charges()).tolist()} | {
        name: field[:, 0, 0].tolist() for name, field in fields.items()
    }


def results():
    found = {}
    for name, (build, options) in CASES.items():
        mf = ksafbb.solve(build(), conv_tol=1e-12, **options)
        first = mf.mo_coeff
        while not isinstance(first, np.ndarray):
            first = first[0]
        found[name] = {
            "energy": mf.e_free,
            "homo": mf.homo,
            "gap": mf.gap * 0.1 if options.get("xc") == "pbe0" else 0,
            "gradient": mf.nuc_grad_method().kernel().tolist(),
            "stress": mf.stress().tolist(),
            "lowest orbital": abs(first[:, 0]).tolist(),
        } | (_analysis(mf) if name in ("spin", "ultrasoft", "paw, cold") else {})
    moved = silicon(0.07)
    found["scanner"] = {"energy": mf.as_scanner()(moved)}
    rod = aluminium().repeat((1, 1, 5))
    rod.rattle(0.1, seed=0)
    for name, options in (("real", {}), ("complex", {"kmesh": (2, 1, 1)})):  # the path shows the preconditioner
        history = ksafbb.solve(rod, ecut=4, smearing=0.02, **options).history
        found[f"screened, {name}"] = {"energy": history[-1]["energy"] / 100, "third step": history[3]["energy"] / 3}
    return found


def orbital_order():
    mf = ksafbb.solve(zirconium_phosphide(), conv_tol=1e-11, **ORBITAL_ORDER)
    return [mf.e_free, len(mf.minima), len(mf.kpts)]


def _raised(action):
    """Return what each rank raised."""
    try:
        action()
    except (ValueError, MemoryError, OSError) as error:
        return world().join([f"{type(error).__name__}: {error}"])
    return world().join(["nothing"])


def shared_errors(folder):
    """Make the mistakes that all ranks learn of, so that a program may catch them and go on."""
    rank = world().rank
    actions = {
        "structures": lambda: ksafbb.solve(silicon(0.1 * rank), ecut=4),
        "options": lambda: ksafbb.solve(silicon(), ecut=4, conv_tol=1e-6 / (1 + rank)),
        "memory": lambda: ksafbb.solve(silicon(), ecut=4, max_memory=1 + 1000 * rank),
        "file": lambda: ksafbb.solve(silicon(), ecut=4).write_density(folder / "missing" / "rho.cube"),
    }
    return {name: _raised(action) for name, action in actions.items()}


def _command(*words):
    """Return each rank's exit status, and the messages of all."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as messages:
        status = main([str(word) for word in words])
    return {"statuses": world().join([status]), "messages": "".join(world().join([messages.getvalue()]))}


MD_FLAGS = "--ecut", 4, "--kmesh", 1, 1, 1, "--temperature", 300, "--thermostat", "langevin"


def commands(folder):
    molecule = Atoms("H2", [[0, 0, 0], [0, 0, 0.9]], cell=[3, 3, 3], pbc=True)
    world().on_first(lambda: write(folder / "h2.xyz", molecule, parallel=False))
    molecule.calc = ksafbb.ase.AFBB(ecut=4, directory=str(folder / "new"), checkpoint="run.h5")
    molecule.get_forces()
    return {
        "bad input": _command("run", path_of("water_box"), "--init-guess", "none"),
        "relax": _command("relax", folder / "h2.xyz", "--ecut", 6, "--kmesh", 1, 1, 1),
        "md": [_command("md", folder / "h2.xyz", *MD_FLAGS, "--steps", steps) for steps in (2, 5)],
        "journal": (folder / "h2-md.jsonl").read_text(),
    }


if __name__ == "__main__":
    here = Path.cwd()
    gathering._WORTH_SHARING = compiled._WORTH_A_ROUND = compiled._SHORTEST_ROW = 1  # as if these orbitals were large
    everything = {"results": results(), "errors": shared_errors(here), "commands": commands(here)}
    if is_first_process():
        print(json.dumps(everything))
