"""The Gaussian-basis sections of benchmark.py."""

import ase.io
from hard_cases import CASES, is_stable, mean_field, newton_with_stability
from measure import MOLECULES, alternately, geometric_mean, heading, row, timed
from pyscf import dft, gto, scf
from threadpoolctl import threadpool_limits

import ksafbb

GROUPS = {
    "PBE and B3LYP": {"PBE": lambda mol: dft.RKS(mol, xc="pbe"), "B3LYP": lambda mol: dft.RKS(mol, xc="b3lyp")},
    "HF": {"HF": scf.RHF},
    "density fitting": {
        "DF-HF": lambda mol: scf.RHF(mol).density_fit(),
        "DF-B3LYP": lambda mol: dft.RKS(mol, xc="b3lyp").density_fit(),
    },
}


def with_one_blas_thread(function):
    """PySCF's own solvers are faster so than by default, where BLAS's threads spin beside its OpenMP threads."""

    def limited(mf):
        with threadpool_limits(1, user_api="blas"):
            return function(mf)

    return limited


@with_one_blas_thread
def diis(mf) -> dict:
    return summary(mf.run(), mf.cycles + 2)


def afbb(mf) -> dict:
    mf = ksafbb.afbb(mf).run()
    return summary(mf, mf.evaluations) | {"descent": mf.history[-1]["evaluations"]}


def summary(mf, builds: int) -> dict:
    """Without the mean field, whose integrals would take the next contestant's memory."""
    assert mf.converged
    return {"energy": mf.e_tot, "builds": builds}


def ordinary(repeats: int) -> None:
    heading(
        "def2-SVP",
        "System",
        "Method",
        "Fock builds + search",
        "AFBB / s",
        "DIIS builds",
        "DIIS / s",
        "Ratio",
        "E - E(DIIS) / Ha",
    )
    for group, methods in GROUPS.items():
        ratios = []
        for name in ("benzene", "alanine", "glutamine"):
            atoms = ase.io.read(MOLECULES / f"{name}.xyz")
            mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis="def2-svp", verbose=0)
            for method, build in methods.items():
                (ours, mine), (theirs, other) = alternately(
                    repeats, *(lambda s=solver, b=build, m=mol: timed(s, b(m)) for solver in (afbb, diis))
                )
                ratios.append(ours / theirs)
                builds = f"{mine['descent']} + {mine['builds'] - mine['descent']}"
                row(
                    name,
                    method,
                    builds,
                    ours,
                    other["builds"],
                    theirs,
                    ratios[-1],
                    f"{mine['energy'] - other['energy']:.0e}",
                )
        row("geometric mean", group, "", "", "", "", geometric_mean(ratios), "")


def hard(repeats: int) -> None:
    heading(
        "The hard set", "Solver", "Converged", "Stable", "Lowest energy", "Total time / s", "Above the lowest energy"
    )
    solvers = {
        "AFBB": lambda mf: ksafbb.afbb(mf).run(),
        "Newton with a stability loop": with_one_blas_thread(newton_with_stability),
    }
    results = {name: [] for name in solvers}
    for case in CASES:
        for name, solver in solvers.items():
            seconds, mf = timed(solver, mean_field(case))
            results[name].append(
                (mf.converged, with_one_blas_thread(is_stable)(mf), mf.e_tot - case["e_lowest"], seconds)
            )
    for name, outcomes in results.items():
        converged, stable, excess, seconds = zip(*outcomes, strict=True)
        higher = [f"{case['name']} ({e:.0e})" for case, e in zip(CASES, excess, strict=True) if e > 1e-6]
        row(name, sum(converged), sum(stable), len(CASES) - len(higher), sum(seconds), ", ".join(higher))
