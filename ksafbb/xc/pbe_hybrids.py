"""Splits the hybrids of PBE's family, such as HSE, into the parts that are evaluated here without libxc."""

import re
from collections import defaultdict
from typing import NamedTuple

from .pbe import FAMILY, Pbe
from .screened_exchange import ScreenedExchange
from .vdw_partners import WithGasCorrelation


class ExactShare(NamedTuple):
    """Exact exchange with the interaction full / r + short erfc(omega r) / r."""

    full: float
    short: float = 0.0
    omega: float = 0.0


class Parts(NamedTuple):
    """Holds the semilocal parts: a GGA, which may keep only a share of its exchange, and any short-range exchange."""

    gga: Pbe | WithGasCorrelation
    screened: ScreenedExchange | None


_PBE_EXCHANGE, _PBE_CORRELATION, _WPBEH = 101, 130, 524  # libxc's numbers
_HSE06 = 428
_SCREENED = {  # by libxc's number: the shares and the omegas of the exchange that goes with PBE's correlation
    427: ((1.0, 0.0), (-0.25, 0.15 * 2 ** (1 / 3))),  # HSE03
    _HSE06: ((1.0, 0.0), (-0.25, 0.11)),
    478: ((1.0, 0.4),),  # LC-wPBE
    479: ((1.0, 0.0), (-0.313, 0.0978977840165)),  # HSE12
    480: ((1.0, 0.0), (-0.425, 0.2159043020472)),  # HSE12s
}
_NUMBER = r"(\d+(?:\.\d+)?)"
_HSE_OF_PW_X = re.compile(rf"-{_NUMBER}\*wpbeh\+pbe\+\1\*sr_hf\({_NUMBER}\),pbe")
_PBE0_OF_PW_X = re.compile(rf"{_NUMBER}\*hf\+{_NUMBER}\*pbe,pbe")


def _parts(pbe_exchange: float, *screened: tuple[float, float]) -> Parts:
    return Parts(FAMILY["pbe"]._replace(exact=1 - pbe_exchange), ScreenedExchange(screened) if screened else None)


def usual_hybrid(xc: str) -> tuple[Parts, ExactShare] | None:
    """Read "hse06", and HSE and PBE0 as they are spelt out for a pw.x input, without the slow import of PySCF."""
    if xc.lower() == "hse06":
        return _parts(0.0, *_SCREENED[_HSE06]), ExactShare(0.0, 0.25, 0.11)
    if (found := _HSE_OF_PW_X.fullmatch(xc)) and (share := float(found[1])) and (omega := float(found[2])):
        return _parts(1.0, (-share, omega)), ExactShare(0.0, share, omega)
    if (found := _PBE0_OF_PW_X.fullmatch(xc)) and (share := float(found[1])):
        return _parts(float(found[2])), ExactShare(share)
    return None


def screened_parts(xc: str) -> Parts | None:
    """Split any valid name of PySCF's, if it has HSE's short-range exchange and otherwise only PBE's parts."""
    from pyscf.dft import libxc  # slow to import

    (*_, omega), parts = libxc.parse_xc(xc)
    others, screened = defaultdict[int, float](float), list[tuple[float, float]]()
    for number, share in parts:
        if number == _WPBEH:
            screened.append((share, abs(omega)))
        elif number in _SCREENED and not omega:  # a stated omega would replace theirs
            screened += [(share * weight, own) for weight, own in _SCREENED[number]]
            others[_PBE_CORRELATION] += share
        else:
            others[number] += share
    exchange = others.pop(_PBE_EXCHANGE, 0.0)
    return _parts(exchange, *screened) if screened and others == {_PBE_CORRELATION: 1.0} else None
