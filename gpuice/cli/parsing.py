"""From the text of an option to the value that the library takes."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuice.errors import InputError

if TYPE_CHECKING:
    from gpuice.analysis.scattering.weights import Weights


def items(values: list[str] | str) -> list[str]:
    """Items are separated by commas or blanks, or given by repeating the option."""
    text = values if isinstance(values, str) else ",".join(values)
    return re.findall(r"[^\s,]+", re.sub(r"\s*=\s*", "=", text))


def assignments(option: str, values: list[str] | str, example: str) -> list[tuple[str, str]]:
    found = [item.partition("=") for item in items(values)]
    if not found or not all(key and value and "=" not in value for key, _, value in found):
        raise InputError(
            f"{option} takes entries such as {example}, not {','.join(items(values))!r}"
        )
    return [(key, value) for key, _, value in found]


def _once_each(option: str, entries: list[tuple[str, str]]) -> dict[str, str]:
    for key, value in entries:
        if dict(entries)[key] != value:
            raise InputError(f"{option} gives {key} two values")
    return dict(entries)


def number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number where it has {text!r}") from None


def species(values: list[str] | None) -> dict[str, str | None] | list[str] | None:
    if not values:
        return None
    if not any("=" in value for value in values):
        return items(values)
    mapping = _once_each("--species", assignments("--species", values, "1=O,2=H"))
    return {key: None if value.lower() == "none" else value for key, value in mapping.items()}


def frames(text: str, count: int) -> slice:
    if not re.fullmatch(r"-?[0-9]+|(-?[0-9]+)?:(-?[0-9]+)?(:(-?0*[1-9][0-9]*)?)?", text):
        raise InputError(f"--frames takes a frame or START:STOP:STEP, as 100::10, not {text!r}")
    parts = [int(part) if part else None for part in text.split(":")]
    chosen = slice(*parts) if ":" in text else slice(int(text), int(text) + 1 or None)
    if not range(count)[chosen]:
        raise InputError(f"--frames {text} selects no frames; they run from 0 to {count - 1}")
    return chosen


def cell(text: str | None) -> list[float] | Path | None:
    if text is not None and (".cell" in text.lower() or os.path.isfile(text)):  # noqa: PTH113
        with suppress(ValueError):
            return [float(text)]
        return Path(text)
    return None if text is None else [number("--cell", item) for item in items(text)]


def pbc(text: str | None) -> list[bool] | None:
    if text is None:
        return None
    if not re.fullmatch("none|[xyz]{1,3}", text.lower()):
        raise InputError(f"--pbc takes the periodic axes, as xyz, xy or none, not {text!r}")
    return [axis in text.lower() for axis in "xyz"]


def weights(text: str | None, isotopes: list[str] | None) -> "Weights":
    from gpuice.analysis.scattering.weights import Neutron

    if isotopes:
        if (text or "neutron").lower() != "neutron":
            raise InputError(f"--isotope is for neutrons, but --weights is {text}")
        shares: dict[str, dict[Any, float]] = {}
        for name, value in assignments("--isotope", isotopes, "Li=7, H=D or H=D:0.36"):
            mass, _, share = value.partition(":")
            shares.setdefault(name, {})[mass] = number("--isotope", share or "1")
        return Neutron(shares)
    if text is None or "=" not in text:
        return None if text is None or text.lower() == "none" else text
    given = _once_each("--weights", assignments("--weights", text, "Si=4.15,O=5.80"))
    return {name: number("--weights", value) for name, value in given.items()}


def whole(option: str, text: str) -> int:
    if not text.isdecimal():
        raise InputError(f"{option} needs a whole number where it has {text!r}")
    return int(text)


def cutoff(text: str | None) -> Any:
    if text is None or "=" not in text:
        return None if text in (None, "auto") else number("--cutoff", str(text))
    return {
        pair: number("--cutoff", value)
        for pair, value in _by_pair("--cutoff", text, "Si-O=2.0").items()
    }


def valence_parameters(values: list[str] | str | None) -> Any:
    pairs = _by_pair("--parameter", values, "Si-O=1.624:0.37") if values else {}
    return {
        pair: [number("--parameter", part) for part in text.split(":")]
        for pair, text in pairs.items()
    }


def by_species(
    option: str, values: list[str] | str | None, example: str, convert: Callable[[str, str], Any]
) -> Any:
    given = _once_each(option, assignments(option, values, example)) if values else {}
    return {name: convert(option, text) for name, text in given.items()}


def _by_pair(option: str, values: list[str] | str, example: str) -> dict[tuple[str, ...], str]:
    found = {}
    for pair, value in assignments(option, values, example):
        if len(names := tuple(pair.split("-"))) != 2 or names in found:
            raise InputError(
                f"{option} takes each pair once, as {example}, not {','.join(items(values))!r}"
            )
        found[names] = value
    return found


def environment(text: str) -> tuple[str, dict[str, int]]:
    center, _, shell = text.partition(":")
    counts = assignments("--environment", shell, "Si:O=4")
    return center, {name: whole("--environment", count) for name, count in counts}
