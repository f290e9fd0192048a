"""Run PySCF's classes, decorators and options through `afbb` and through DIIS, on tiny systems.

    python scripts/sweep_pyscf.py [WORD ...]

Words select the cases whose names hold one. The status is 1 if AFBB ends higher than DIIS, fails to converge, crashes,
or refuses a case for a cause that is not the expected one.
"""

import sys
import warnings

from mean_fields import CASES, REFUSED

import ksafbb

TOLERANCE = 1e-6  # hartree


def minimised(mf):
    return mf.e_tot if getattr(mf, "e_free", None) is None else mf.e_free


def by_diis(build):
    """The energy, or why there is none."""
    try:
        mf = build().run()
    except Exception as error:
        return f"DIIS raises {type(error).__name__}"
    return minimised(mf) if mf.converged else "DIIS does not converge"


def verdict(name):
    """Whether the case passes, and what happened."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        build, cause = REFUSED.get(name) or (CASES[name], None)
        try:
            mf = ksafbb.afbb(build()).run()
        except Exception as error:
            is_expected = cause is not None and isinstance(error, NotImplementedError | ValueError)
            return is_expected and cause in str(error), f"{type(error).__name__}: {error}"
        theirs = by_diis(build)
    if cause is not None or not mf.converged:
        return False, f"not converged ({theirs})" if cause is None else "not refused"
    if isinstance(theirs, str):
        return True, f"{minimised(mf):.8f}; {theirs}"
    excess = minimised(mf) - theirs
    return excess < TOLERANCE, f"{minimised(mf):.8f}, {excess:+.0e} from DIIS, {mf.evaluations} builds"


def main(words):
    names = [name for name in CASES | REFUSED if not words or any(word in name for word in words)]
    failed = []
    for name in names:
        passed, report = verdict(name)
        failed += [name] * (not passed)
        print(f"{'ok' if passed else 'FAIL':5}{name:34}{report:.140}", flush=True)
    print(f"{len(names) - len(failed)} of {len(names)} pass")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
