"""The versioned JSON in which results and markets are saved."""

import json
import math
import os
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, ClassVar, Self, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from qcvar_qiskit.errors import InputError
from qcvar_qiskit.files import read_stored, write_atomically

FORMAT, VERSION = "qcvar-result", 4

#: Other languages read no larger whole number exactly. A count of scenarios beyond it is a power of
#: two, and is stored as "2^n". No market has as many qubits as the second number.
MOST_EXACT, _MOST_QUBITS = 2**53, 2**20

#: The metadata of a field that a file leaves out.
NOT_STORED = {"stored": False}

_BY_KIND: dict[str, type["Stored"]] = {}


class Stored:
    """Can be saved, and read back by ``load_result``. A dataclass is stored field by field.

    Attributes:
        kind: The class's name in a file.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            _BY_KIND[cls.kind] = cls

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a JSON file, atomically. :func:`load_result` reads it back."""
        content = self._encode() | self._extras()
        content = {"format": FORMAT, "version": VERSION, "kind": self.kind} | content
        write_atomically(path, json.dumps(content, allow_nan=False) + "\n")

    def _encode(self) -> dict[str, Any]:
        return encode(self)

    @classmethod
    def _decode(cls, content: dict[str, Any]) -> Self:
        return decode(content, cls)

    def _extras(self) -> dict[str, Any]:
        """Return what a base class stores for all its kinds."""
        return {}

    def _with_extras(self, content: dict[str, Any]) -> Self:
        return self


def load(path: str | os.PathLike[str]) -> Any:
    """Return the object in a file, whose class must have been imported."""
    content = read_stored(path, FORMAT, VERSION)
    try:
        return _BY_KIND[content["kind"]]._decode(content)._with_extras(content)
    except Exception as error:  # Damage can surface as any error of NumPy, pandas or Qiskit.
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy."
        ) from None


def encode(value: Any) -> Any:
    """Return a value in plain JSON. Numbers that are not finite become "inf", "-inf" or "nan"."""
    if is_dataclass(value):
        names = [field.name for field in fields(value) if field.metadata != NOT_STORED]
        return {name: encode(getattr(value, name)) for name in names}
    if isinstance(value, dict | pd.Series):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return encode(value._asdict())
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, int) and value > MOST_EXACT and not value & value - 1:
        return f"2^{value.bit_length() - 1}"
    if isinstance(value, np.ndarray | np.generic):
        return encode(value.tolist())
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decode(value: Any, kind: Any) -> Any:
    """Return what :func:`encode` was given, by its type. Absent fields take their defaults."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        if value is None and NoneType in arguments:
            return None
        return decode(value, arguments[0])
    if origin is tuple:
        return tuple(decode(item, arguments[0]) for item in value)
    if origin is dict:
        return {key: decode(item, arguments[1]) for key, item in value.items()}
    if kind is pd.Series:
        return pd.Series([float(item) for item in value.values()], list(value))
    if kind is float:
        return float(value)
    if kind is int and isinstance(value, str) and value.startswith("2^"):
        return 1 << min(int(value[2:]), _MOST_QUBITS)
    if kind in (bool, int, str):
        if not isinstance(value, kind):
            raise TypeError(f"{value!r} is no {kind.__name__}")
        return value
    hints = get_type_hints(kind)
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    return kind(**{name: decode(value[name], hints[name]) for name in names if name in value})
