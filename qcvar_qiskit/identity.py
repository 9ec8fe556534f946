"""A hash of what a value means: of numbers, tables, and a user's own functions and objects."""

import hashlib
import inspect
import sys
import sysconfig
from collections.abc import Mapping
from functools import partial
from numbers import Real
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

#: Functions and objects that hold one another are followed this many levels deep.
_MOST_DEPTH = 12

#: A number below this share of the usual size in its array is what rounding left of a zero.
_NEGLIGIBLE = 1e-12

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(*values: Any) -> str:
    """Return the SHA-256 of some values, in hexadecimal.

    A user's function counts by its code, its constants, and the variables that it reads from
    outside. A function or class of an installed library counts by its name alone.
    """
    return _Hasher().hash(values, 0).hex()


def rounded(values: ArrayLike) -> NDArray[np.float32]:
    """Return computed numbers without their last digits, which differ between processors.

    Seven digits are kept. What is negligible beside the usual size is taken for a rounded zero.
    """
    values = np.asarray(values, dtype=float)
    if not values.size:
        return values.astype(np.float32)
    is_negligible = np.abs(values) < _NEGLIGIBLE * np.median(np.abs(values))
    with np.errstate(over="ignore"):
        return np.where(is_negligible, 0, values).astype(np.float32)


def constructor_arguments(item: object) -> dict[str, Any]:
    """Return the attributes that are named after a parameter of an object's constructors.

    Those say how the object was set up. Its other attributes may be caches or counters, which
    change as it runs.
    """
    names: set[str] = set()
    for kind in type(item).__mro__:
        constructor = vars(kind).get("__init__")
        if isinstance(constructor, FunctionType):
            names |= inspect.signature(constructor).parameters.keys()
    attributes = getattr(item, "__dict__", {})
    return {key: attributes[key] for key in sorted(attributes) if key.lstrip("_") in names}


def is_users(item: type | FunctionType) -> bool:
    """Return whether a class or function comes from neither this package nor a library."""
    module = item.__module__ or ""
    if module == "builtins" or module.partition(".")[0] == "qcvar_qiskit":
        return False
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return not path.startswith(_LIBRARY_FOLDERS)


class _Hasher:
    """Hashes a value from the hashes of its parts, and visits no object twice."""

    def __init__(self) -> None:
        # Each entry keeps its object alive, so that no other one takes its id.
        self._known: dict[int, tuple[Any, bytes]] = {}

    def hash(self, value: Any, depth: int) -> bytes:
        if id(value) not in self._known:
            self._known[id(value)] = value, b"itself"  # This is what a cycle comes back to.
            content = _plain_content(value)
            if content is None:
                content = self._of_parts(value, depth)
            self._known[id(value)] = value, hashlib.sha256(content).digest()
        return self._known[id(value)][1]

    def _of_parts(self, value: Any, depth: int) -> bytes:
        if not isinstance(value, list | tuple | Mapping | np.ndarray | CodeType):
            depth += 1
        if depth > _MOST_DEPTH:
            return b"deep"
        return b"parts " + b"".join(self.hash(part, depth) for part in _parts(value))


def _plain_content(value: Any) -> bytes | None:
    """Return the bytes of a number, a text or an array of numbers, and ``None`` for the rest."""
    if value is None or isinstance(value, bool | complex):
        return repr(value).encode()
    if isinstance(value, str):
        return b"text " + value.encode(errors="backslashreplace")
    if isinstance(value, bytes):
        return b"bytes " + value
    if isinstance(value, int) and abs(value) > 2**53:
        return hex(value).encode()
    if isinstance(value, Real):
        return repr(float(value)).encode()
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        numbers = np.asarray(value, dtype="<f8") + 0.0  # Adding zero makes -0.0 into 0.0.
        return f"array {value.shape} ".encode() + numbers.tobytes()
    return None


def _parts(value: Any) -> list[Any]:
    """Return the simpler values that one is made of."""
    if isinstance(value, list | tuple | range):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray | np.generic):
        return [str(item) for item in np.ravel(value)]
    if isinstance(value, pd.DatetimeIndex):
        return [str(value.tz), value.as_unit("ns").asi8.astype("<i8").tobytes()]
    if isinstance(value, pd.Index):
        return [value.to_numpy()]
    if isinstance(value, pd.Series):
        return [value.index, value.to_numpy()]
    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, value.to_numpy()]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, ModuleType | np.ufunc) or inspect.isbuiltin(value):
        return [value.__name__]
    return _object_parts(value)


def _function_parts(function: FunctionType) -> list[Any]:
    captured = []
    for cell in function.__closure__ or ():
        try:
            captured.append(cell.cell_contents)
        except ValueError:  # The variable has not been assigned yet.
            captured.append(None)
    if not is_users(function):
        # A library's decorator holds the user's function in its closure.
        return [function.__name__, [item for item in captured if callable(item)]]
    outside = function.__globals__
    read = {name: outside[name] for name in _names(function.__code__) if name in outside}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, captured, read]


def _names(code: CodeType) -> list[str]:
    """Return the global names that some code, or code nested in it, may read."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names(constant)
    return names


def _class_parts(kind: type) -> list[Any]:
    parts: list[Any] = [kind.__name__]
    for ancestor in filter(is_users, kind.__mro__):
        for name, member in vars(ancestor).items():
            # A property or a static method wraps its function.
            member = getattr(member, "fget", getattr(member, "__func__", member))
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc")):
                parts.append((name, member))
    return parts


def _object_parts(item: Any) -> list[Any]:
    if callable(getattr(item, "fingerprint", None)):
        return [item.fingerprint()]
    if all(hasattr(item, name) for name in ("dist", "args", "kwds")):  # A distribution of SciPy's.
        return [item.dist.name, item.args, item.kwds]
    try:
        state = item.__getstate__()
    except (TypeError, RuntimeError):
        state = None
    return [type(item), state]
