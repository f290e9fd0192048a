"""The Gaussian basis beside PySCF's solvers. Keep the machine otherwise idle. It prints Markdown tables."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import ase.build
import ase.io
from hard_cases import CASES, cases_of, mean_field, newton_with_stability
from measure import MOLECULES, alternately, geometric_mean, heading, reporting_stolen_time, row
from pyscf import dft, gto, scf
from threadpoolctl import threadpool_limits

import ksafbb

EASY = ("benzene", "alanine", "glutamine")
METHODS = {
    "PBE": partial(dft.RKS, xc="pbe"),
    "B3LYP": partial(dft.RKS, xc="b3lyp"),
    "HF": scf.RHF,
    "DF-HF": lambda mol: scf.RHF(mol).density_fit(),
    "DF-B3LYP": lambda mol: dft.RKS(mol, xc="b3lyp").density_fit(),
}
clock = time.perf_counter


def timed(solver: Callable, mf) -> tuple[float, dict]:
    """Without the mean field, whose integrals would take the next contestant's memory."""
    start = clock()
    mf = solver(mf)
    names = "converged", "e_tot", "cycles", "evaluations", "exact_builds", "starts_tried"
    return clock() - start, {name: getattr(mf, name, None) for name in names}


def with_one_blas_thread(function: Callable) -> Callable:
    """PySCF's own solvers are faster so than by default, where BLAS's threads spin beside its OpenMP threads."""

    def limited(mf):
        with threadpool_limits(1, user_api="blas"):
            return function(mf)

    return limited


def afbb(mf, **options):
    return ksafbb.afbb(mf, **options).run()


def molecule(name: str, **options):
    atoms = ase.build.molecule("C5H5N") if name == "pyridine" else ase.io.read(MOLECULES / f"{name}.xyz")
    return gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), verbose=0, **options)


def against_diis(title: str, groups: list[list[tuple[str, str]]], repeats: int, ours: Callable = afbb, **options):
    """A group lists molecules and methods, and gets a mean."""
    columns = "Exact + stand-in builds", "AFBB / s", "DIIS builds", "DIIS / s", "Share of DIIS's time", "ΔE / Ha"
    heading(title, "System", "Method", *columns)
    solvers = ours, with_one_blas_thread(lambda mf: mf.run())
    for group in groups:
        ratios = []
        for name, method in group:
            build = partial(METHODS[method], molecule(name, **options))
            turns = (lambda solver=solver, build=build: timed(solver, build()) for solver in solvers)
            (seconds, mine), (theirs, other) = alternately(repeats, *turns)
            assert mine["converged"] and other["converged"]
            ratios.append(seconds / theirs)
            builds = f"{mine['exact_builds']} + {mine['evaluations'] - mine['exact_builds']}"
            difference = f"{mine['e_tot'] - other['e_tot']:.0e}"
            row(name, method, builds, seconds, other["cycles"] + 2, theirs, ratios[-1], difference)
        if len(group) > 1:
            row("geometric mean", "", "", "", "", "", geometric_mean(ratios), "")


def _easy(*methods: str) -> list[tuple[str, str]]:
    return [(name, method) for name in EASY for method in methods]


def ordinary(repeats: int) -> None:
    against_diis("def2-SVP", [_easy("PBE", "B3LYP"), _easy("HF")], repeats, basis="def2-svp")


def fitted(repeats: int) -> None:
    against_diis("def2-SVP with density fitting", [_easy("DF-HF"), _easy("DF-B3LYP")], repeats, basis="def2-svp")


def direct(repeats: int) -> None:
    groups = [[("pyridine", "B3LYP")]]
    against_diis("def2-TZVP in 1500 MB", groups, repeats, basis="def2-tzvp", max_memory=1500)


def without_stand_in(repeats: int) -> None:
    groups = [[("alanine", "PBE")], [("alanine", "HF")]]
    against_diis("def2-SVP, stand_in=False", groups, repeats, partial(afbb, stand_in=False), basis="def2-svp")


def _lowest(title: str, cases: list[dict], solvers: dict[str, Callable]) -> None:
    heading(title, "Solver", "Converged", "Lowest", "Starts", "Total / s", "In a higher minimum (by Ha)")
    results = [[timed(solver, mean_field(case)) for solver in solvers.values()] for case in cases]
    for name, outcomes in zip(solvers, zip(*results, strict=True), strict=True):
        seconds, ends = zip(*outcomes, strict=True)
        excess = {case["name"]: end["e_tot"] - case["e_lowest"] for case, end in zip(cases, ends, strict=True)}
        higher = [f"{case} ({energy:.0e})" for case, energy in excess.items() if energy > 1e-6]
        converged, starts = sum(end["converged"] for end in ends), sum(end["starts_tried"] or 1 for end in ends)
        row(name, converged, len(cases) - len(higher), starts, sum(seconds), ", ".join(higher))


def hard(repeats: int) -> None:
    newton = with_one_blas_thread(newton_with_stability)
    _lowest("The hard set", CASES, {"AFBB": afbb, "Newton with a stability loop": newton})


def other_seeds(repeats: int) -> None:
    _lowest("The hard set", CASES, {f"seed={seed}": partial(afbb, seed=seed) for seed in (1, 2)})


def own_set(name: str, repeats: int) -> None:
    _lowest(name, cases_of(name), {"AFBB": afbb, "starts=1": partial(afbb, starts=1)})


def routine(repeats: int) -> None:
    heading("Routine metal complexes", "System", "Starts", "AFBB / s", "DIIS / s", "Share of DIIS's time", "ΔE / Ha")
    solvers = afbb, with_one_blas_thread(lambda mf: mf.run())
    ratios = []
    for case in cases_of("routine_complexes"):
        turns = (lambda solver=solver, case=case: timed(solver, mean_field(case)) for solver in solvers)
        (seconds, mine), (theirs, other) = alternately(repeats, *turns)
        assert mine["converged"] and other["converged"]
        ratios.append(seconds / theirs)
        difference = f"{mine['e_tot'] - other['e_tot']:.0e}"
        row(f"{case['name']}, {case['xc']}", mine["starts_tried"], seconds, theirs, ratios[-1], difference)
    row("geometric mean", "", "", "", geometric_mean(ratios), "")


SECTIONS = {
    "svp": ordinary,
    "tzvp": direct,
    "hard": hard,
    "fitted": fitted,
    "exact": without_stand_in,
    "seeds": other_seeds,
    "tuning": partial(own_set, "minima_tuning"),
    "held-out": partial(own_set, "minima_held_out"),
    "atoms": partial(own_set, "atoms_3d"),
    "routine": routine,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; the first three by default")
    parser.add_argument("--repeats", type=int, default=1, help="turns for each side, of which the fastest counts")
    parser.add_argument("--cpu", action="store_true", help="count processor time, as on a busy machine")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}")
    clock = time.process_time if arguments.cpu else clock
    for section in arguments.sections or list(SECTIONS)[:3]:
        with reporting_stolen_time():
            SECTIONS[section](arguments.repeats)
