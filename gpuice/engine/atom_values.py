"""Evaluates a description of atoms in one frame, with the values that other analyses give."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuice.backend import Array
from gpuice.engine import registry
from gpuice.engine.calling import Request
from gpuice.engine.context import FrameBatch, FrameContext
from gpuice.engine.expressions import COORDINATES, Compared, Joined, Tree, describe, tree_of
from gpuice.engine.values import PerAtom
from gpuice.errors import InputError
from gpuice.system import Frame, Trajectory
from gpuice.system.named_columns import column_names, column_of
from gpuice.system.species import atomic_number, is_among

_UNDER_WAY = "(under way)"


def values_of(f: FrameContext, wanted: Any) -> PerAtom:
    """Its `of` is `f`, or some of its atoms."""
    if wanted is None:
        return PerAtom(f.xp.ones(f.n_atoms, dtype=f.xp.bool), of=f)
    return _evaluated(f, tree_of(wanted))


def mask_of(f: FrameContext, wanted: Any) -> PerAtom:
    return _as_mask(values_of(f, wanted), describe(wanted))


def where(f: FrameContext, wanted: Any) -> Array:
    return spread(mask_of(f, wanted), f)


def numbers_of(f: FrameContext, wanted: Any) -> Array:
    found = values_of(f, wanted)
    return spread(PerAtom(f.xp.astype(found.value, f.xp.float64), of=found.of), f)


def candidates(f: FrameContext, wanted: Any) -> tuple[FrameContext, Array]:
    found, tree = mask_of(f, wanted), None if wanted is None else tree_of(wanted)
    some = found.of
    for part in tree.parts if isinstance(tree, Joined) and tree.word == "and" else [tree]:
        names = part.parts if isinstance(part, Joined) and part.word == "or" else [part]
        if all(isinstance(name, str) and _is_species(f, name) for name in names):
            some = some.select(*map(str, names), missing_ok=True)
    return some, spread(found, some)


def spread(found: PerAtom, f: FrameContext) -> Array:
    """A value for each atom of `f`. One that has none gets False or NaN."""
    xp, values, own, wanted = f.xp, found.value, found.of._selection, f._selection
    if own.rows is wanted.rows:
        return values

    def places() -> Array:
        table = np.full(len(f.source), found.of.n_atoms)
        table[slice(None) if own.rows is None else own.rows] = np.arange(found.of.n_atoms)
        return f.backend.asarray(table if wanted.rows is None else table[wanted.rows], "int64")

    key = "places among", id(own.labels), id(wanted.labels)
    rows = f._task.constants.remember(key, places, (own, wanted))
    if values.dtype == xp.bool:
        return xp.take(xp.concat([values, xp.zeros(1, dtype=xp.bool)]), rows)
    blank = xp.full(1, xp.nan, dtype=xp.float64)
    return xp.take(xp.concat([xp.astype(values, xp.float64), blank]), rows)


def provider_for(name: str, providers: Mapping[str, Request]) -> tuple[str, Request | None] | None:
    """The name of the analysis that gives this value; with None if it has yet to be prepared."""
    owner, _, value = name.rpartition(".")
    givers = [
        key
        for key, request in providers.items()
        if owner in ("", key) and value in request.analysis.atom_names()
    ]
    if len(givers) > 1:
        raise InputError(
            f"{' and '.join(givers)} both give {value!r}; name one, as {givers[0]}.{value}"
        )
    if givers:
        return givers[0], providers[givers[0]]
    for key in registry.PROVIDERS:
        if key not in providers and owner in ("", key) and value in by_default(key).atom_names():
            return key, None
    return None


def by_default(key: str) -> Any:
    """A built-in analysis, as it is run for its values alone."""
    cls: Any = registry.find(key)
    return cls(**registry.PROVIDERS[key])


def unknown_name(name: str, frame: Frame, providers: Mapping[str, Request]) -> InputError:
    givers = {key: by_default(key) for key in registry.PROVIDERS}
    givers |= {key: request.analysis for key, request in providers.items()}
    listed = "; ".join(f"{key} gives {', '.join(one.atom_names())}" for key, one in givers.items())
    return InputError(
        f"there is no species or label {name!r}; there are {', '.join(frame.labels.names)}, and "
        f"{', '.join([*COORDINATES, *column_names(frame)])}; {listed}"
    )


def _evaluated(f: FrameContext, tree: Tree) -> PerAtom:
    if isinstance(tree, Joined):
        parts = [_as_mask(_evaluated(f, part), describe(part)) for part in tree.parts]
        if tree.word == "not":
            return PerAtom(~parts[0].value, of=parts[0].of)
        of = min((part.of for part in parts), key=lambda some: some.n_atoms)
        if tree.word == "or" and any(p.of._selection.rows is not of._selection.rows for p in parts):
            of = f
        join = operator.and_ if tree.word == "and" else operator.or_
        return PerAtom(functools.reduce(join, (spread(part, of) for part in parts)), of=of)
    if isinstance(tree, Compared):
        return _compared(f, tree)
    if isinstance(tree, str):
        return _named(f, tree)
    return _checked(tree(f), f, describe(tree))


def _compared(f: FrameContext, tree: Compared) -> PerAtom:
    xp = f.xp
    named = {side: _named(f, side) for side in tree[1:] if isinstance(side, str)}
    of = min((one.of for one in named.values()), key=lambda some: some.n_atoms)
    numbers = {side: xp.astype(spread(one, of), xp.float64) for side, one in named.items()}
    holds = tree.test(*(numbers[side] if isinstance(side, str) else side for side in tree[1:]))
    for values in numbers.values():
        holds = holds & ~xp.isnan(values)
    return PerAtom(holds, of=of)


def _is_species(f: FrameContext, name: str) -> bool:
    return any(is_among(species, {name}) for species in f.source.labels.names)


def _named(f: FrameContext, name: str) -> PerAtom:
    xp = f.xp
    if _is_species(f, name):
        return PerAtom(
            xp.take(f.constant(f.labels.among({name})), f.constant(f.labels.codes)), of=f
        )
    if name in COORDINATES:
        return PerAtom(f._coordinate(COORDINATES.index(name), False)[0], of=f)
    if (column := column_of(f.source, name)) is not None:
        dtype = "bool" if column.dtype == bool else "float64"
        return PerAtom(f.of_source(f.backend.asarray(column, dtype)), of=f)
    if (giver := provider_for(name, f._task.providers)) is not None:
        found = _provided(f, *giver, name.rpartition(".")[2])
        return found if _is_within(found.of, f) else PerAtom(spread(found, f), of=f)
    if f._task.whole is not None and (atomic_number(name) or name.isdecimal()):
        return PerAtom(xp.zeros(f.n_atoms, dtype=xp.bool), of=f)  # it is in other frames
    raise unknown_name(name, f.source, f._task.providers)


def _provided(f: FrameContext, key: str, request: Request | None, value: str) -> PerAtom:
    whole = _whole(f)
    if request is None:
        request = whole.shared(("provider", key), lambda: _for_one_frame(key, whole))
    under_way: set[str] = whole.shared(_UNDER_WAY, set)
    if key in under_way:
        raise InputError(f"{key} cannot choose its atoms by its own {value!r}; try centers=")
    own = whole._batch.meeting(*request.choice.conditions)[whole._place]
    under_way.add(key)
    try:
        if (among := request.choice.among) is not None:
            all_own = own
            own = whole.shared(("among", key), lambda: all_own.subset(all_own.where(among), key))
        return _checked(request.analysis.atom_value(own, value), own, f"{value} of {key}")
    finally:
        under_way.discard(key)


def _for_one_frame(key: str, whole: FrameContext) -> Request:
    from gpuice.io import as_trajectory

    analysis, frame = by_default(key), whole.source
    trajectory: Trajectory = as_trajectory(frame)
    analysis.survey(trajectory, frame)
    analysis.prepare(frame)
    return Request(analysis)


def _whole(f: FrameContext) -> FrameContext:
    """All atoms of that frame, with what the other analyses have built."""
    if f._selection.rows is None and len(f._batch) > 1:
        return f
    batch: FrameBatch | None = f._task.whole
    for place, frame in enumerate(batch.sources if batch else ()):
        if frame is f.source and batch:
            return batch[place]
    return f._batch.unselected[f._place]


def _is_within(some: FrameContext, f: FrameContext) -> bool:
    own, others = some._selection, f._selection
    if own.rows is others.rows or others.rows is None:
        return True
    if own.rows is None or len(own.rows) > len(others.rows):
        return False
    key, rows = ("is within", id(own.labels), id(others.labels)), (own.rows, others.rows)
    return bool(f._task.constants.remember(key, lambda: np.isin(*rows).all(), (own, others)))


def _checked(found: Any, f: FrameContext, what: str) -> PerAtom:
    value, of = (found.value, found.of or f) if isinstance(found, PerAtom) else (found, f)
    if getattr(value, "shape", None) != (of.n_atoms,):
        raise InputError(f"{what} must give an array with a value for each of {of.n_atoms:,} atoms")
    return PerAtom(
        f.constant(value) if isinstance(value, np.ndarray) and f.xp is not np else value, of=of
    )


def _as_mask(found: PerAtom, what: str) -> PerAtom:
    if found.value.dtype != found.of.xp.bool:
        raise InputError(f"{what} is a number, and no label; compare it, as in '{what} > 1'")
    return found
