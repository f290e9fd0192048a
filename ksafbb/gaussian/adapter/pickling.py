"""Describes a mean field's class and state as plain data, so that a pickle names none of our classes.

PySCF makes the class of a decorated mean field at run time, so pickle cannot name it. It can name the base classes.
"""

import sys
from typing import Any

from pyscf import lib

from ...io.checkpoint.saver import Saver
from ..solver.minima import Minimum

_OUR_MIXIN = "AFBB"


def describe_class(cls: type, mixin: type) -> Any:
    """Return the class itself if it can be imported, and otherwise its name and the descriptions of its bases."""
    if cls is mixin:
        return _OUR_MIXIN
    is_importable = getattr(sys.modules.get(cls.__module__), cls.__qualname__, None) is cls
    if is_importable or "__name_mixin__" not in vars(cls) or len(cls.__bases__) < 2:
        return cls
    return cls.__name__, [describe_class(base, mixin) for base in cls.__bases__]


def build_class(description: Any, mixin: type) -> type:
    if isinstance(description, type):
        return description
    if description == _OUR_MIXIN:
        return mixin
    name, bases = description
    return lib.make_class(tuple(build_class(base, mixin) for base in bases), name)


def pack_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Replace the minima and the saver by dictionaries."""
    packed = dict(attributes)
    if "minima" in packed:
        packed["minima"] = [minimum._asdict() for minimum in packed["minima"]]
    if packed.get("_saver"):
        packed["_saver"] = vars(packed["_saver"])
    return packed


def unpack_attributes(packed: dict[str, Any]) -> dict[str, Any]:
    """Undo `pack_attributes`. Pickles of release 0.1.0 hold the objects themselves."""
    attributes = dict(packed)
    if "minima" in packed:
        attributes["minima"] = [Minimum(**entry) if isinstance(entry, dict) else entry for entry in packed["minima"]]
    if isinstance(packed.get("_saver"), dict):
        attributes["_saver"] = object.__new__(Saver)
        vars(attributes["_saver"]).update(packed["_saver"])
    return attributes
