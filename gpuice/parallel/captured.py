"""The values that a user's function takes from around it, which its code does not show."""

import dis
import functools
import sys
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np

_DEEPEST = 6
_PLAIN = str | bytes | int | float | complex | PurePath | range | np.generic | None


def captured_by(value: Any) -> list[Any]:
    """Of each function in an option's value, as plain data. Empty if there is none."""
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return [found for item in items for found in captured_by(item)]
    return [_as_data(value, _DEEPEST)] if callable(value) else []


def _as_data(value: Any, depth: int) -> Any:
    """What belongs to a library, or lies too deep, counts by its type alone."""
    if isinstance(value, _PLAIN) or hasattr(type(value), "__dlpack__"):
        return value
    deeper = functools.partial(_as_data, depth=depth - 1)
    if depth:
        if isinstance(value, Mapping):
            return {str(key): deeper(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(deeper, value))
        if isinstance(value, set | frozenset):
            return {item for item in value if isinstance(item, _PLAIN)}
        if isinstance(value, functools.partial):
            return list(map(deeper, (value.func, value.args, value.keywords)))
        if isinstance(value, types.MethodType):
            return [deeper(value.__func__), deeper(value.__self__)]
        if isinstance(value, types.FunctionType) and _is_the_users(value.__module__):
            return [value.__code__, deeper(value.__defaults__), deeper(dict(_around(value)))]
        if _is_the_users(type(value).__module__) or isinstance(value, types.SimpleNamespace):
            return deeper(getattr(value, "__dict__", None))
    return type(value).__qualname__


def _around(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    yield from (function.__kwdefaults__ or {}).items()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            yield name, cell.cell_contents
    known = function.__globals__
    yield from ((name, known[name]) for name in _globals_in(function.__code__) if name in known)


def _globals_in(code: types.CodeType) -> Iterator[str]:
    yield from (one.argval for one in dis.get_instructions(code) if one.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _globals_in(inner)


def _is_the_users(module: str | None) -> bool:
    """Neither gpuice's, Python's nor an installed package's. Arguments of a script count."""
    package = (module or "").partition(".")[0]
    if package == "argparse":
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package not in {"gpuice", *sys.stdlib_module_names} and "-packages" not in file
