"""Gives each case of a set that lacks one its `e_lowest`: the least energy of single descents from random orbitals."""

import argparse
import json
import warnings

from hard_cases import SETS, cases_of, mean_field

import ksafbb

STARTS = 30


def reference(case: dict) -> dict:
    """The three lowest go on until they are stable."""
    runs = []
    for seed in range(STARTS):
        mf = ksafbb.afbb(mean_field(case), seed=seed, saddle_search=False)
        runs.append(mf.run(starts=1, init_guess="random", chkfile=None, _eri=runs[0]._eri if runs else None))
    for mf in sorted(runs, key=lambda mf: mf.e_tot)[:3]:
        mf.run(saddle_search=True)
    energies = [mf.e_tot for mf in runs if mf.converged]
    hits = sum(int(energy < min(energies) + 1e-6) for energy in energies)
    return {"e_lowest": round(min(energies), 8), "random_starts": STARTS, "reached_by": hits}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    name = parser.parse_args().set
    warnings.filterwarnings("ignore", "not converged")
    cases = cases_of(name)
    for case in cases:
        if "e_lowest" not in case:
            case |= reference(case)
            SETS[name].write_text("[\n" + ",\n".join(map(json.dumps, cases)) + "\n]\n")
            print(case["name"], case["e_lowest"], case["reached_by"], flush=True)
