"""What an analysis returns for a frame, and how that is merged."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Backend
from gpuice.errors import InputError
from gpuice.system.frame import in_order

#: How many leading axes run over the species.
_SPECIES_AXES = {None: 0, "species": 1, "pair": 2}
_WIDE = {"b": np.int64, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}


@dataclass
class Sum:
    """Added up over the frames, in 64 bits. Its shape must be the same in all of them.

    Parameters
    ----------
    value : a number or an array, real or complex. Or a dict of them, as a tally under texts,
        whole numbers or tuples, where a key that a frame lacks counts as zero.
    per : "species" or "pair" if the first one or two axes run over `f.species_names`. They are
        then merged by name, so frames may differ in their species.
    grows : whether the last axis may differ in length, as that of `bincount` does.

    Examples
    --------
    >>> import gpuice, numpy as np
    >>> class Atoms(gpuice.Analysis):
    ...     def frame(self, f):
    ...         return {"seen": gpuice.Sum(f.n_atoms)}
    >>> int(gpuice.analyze(np.zeros((5, 2, 3)), [Atoms()])["atoms"]["seen"])
    10
    """

    value: Any
    _: KW_ONLY
    per: str | None = None
    grows: bool = False


@dataclass
class PerFrame:
    """Kept for each frame. The totals have them as one array, with the frames along axis 0.

    Parameters
    ----------
    value : a number, a text or an array. None becomes NaN.
    per : as for a `Sum`. A species that a frame lacks has zeros.
    ragged : whether its shape may change. The totals then have a list.

    Examples
    --------
    >>> import gpuice, numpy as np
    >>> class Clock(gpuice.Analysis):
    ...     def frame(self, f):
    ...         return {"t": gpuice.PerFrame(f.time)}
    >>> gpuice.analyze(gpuice.Trajectory(np.zeros((3, 1, 3)), dt=2), [Clock()])[0]["t"].tolist()
    [0.0, 2.0, 4.0]
    """

    value: Any
    _: KW_ONLY
    per: str | None = None
    ragged: bool = False


@dataclass
class PerAtom:
    """A value for each atom, streamed out as the run goes on.

    If the analysis has a `stream`, it goes to that file. Otherwise the totals have an array of
    (frames, atoms, ...), which is mapped from a scratch file once it exceeds `Analysis.memory`.

    Parameters
    ----------
    value : an array of (atoms, ...).
    of : the `f.select(...)` or `f.subset(...)` whose atoms these are, if not all.

    Examples
    --------
    >>> import gpuice, numpy as np
    >>> class Heights(gpuice.Analysis):
    ...     def frame(self, f):
    ...         return {"z": gpuice.PerAtom(f.positions[:, 2])}
    >>> gpuice.analyze(np.zeros((5, 2, 3)), [Heights()])["heights"]["z"].shape
    (5, 2)
    """

    value: Any
    _: KW_ONLY
    of: Any = None


@dataclass
class Series:
    """Kept for a pass over time, which `result` starts with `totals.second_pass`.

    Parameters
    ----------
    value : an array whose first axis, usually the atoms, is cut into strips that fit in memory.
    accumulate : whether the series is the running sum of the values, as a path is of its steps.

    Examples
    --------
    >>> import gpuice, numpy as np
    >>> class Range(gpuice.Analysis):
    ...     def frame(self, f):
    ...         return {"x": gpuice.Series(f.positions[:, 0])}
    ...
    ...     def spans(self, strip):
    ...         xp, x = strip.xp, strip["x"]  # (all frames, some atoms)
    ...         return {"span": gpuice.Sum(xp.sum(xp.max(x, axis=0) - xp.min(x, axis=0)))}
    ...
    ...     def result(self, totals):
    ...         return totals.second_pass(self.spans)
    >>> float(gpuice.analyze(np.arange(12.0).reshape(2, 2, 3), [Range()])["range"]["span"])
    12.0
    """

    value: Any
    _: KW_ONLY
    accumulate: bool = False


Entry: TypeAlias = Sum | PerFrame | PerAtom | Series
Returned: TypeAlias = Mapping[str, Entry]
_KINDS = {kind.__name__: kind for kind in (Sum, PerFrame, PerAtom, Series)}


def checked(
    returned: Any, owner: str, place: str, backend: Backend, species: int, frames: int | None
) -> dict[str, Entry]:
    """A copy on the host. Any value but a sum becomes a list of arrays with frames along axis 0.

    `frames` is the size of the batch that it was returned for, or None if that was one frame.
    """
    if not isinstance(returned, Mapping):
        raise InputError(
            f"{owner} returned {returned!r:.40} for {place}, and must return a dict of "
            f"{', '.join(_KINDS)}"
        )
    entries = {}
    for key, entry in returned.items():
        try:
            if not isinstance(key, str):
                raise InputError("as a key, but keys are texts")
            entries[key] = _on_host(entry, backend, species, frames)
        except InputError as error:
            raise InputError(f"{owner} returned {key!r} for {place} {error}") from None
    return entries


def _on_host(entry: Any, backend: Backend, species: int, frames: int | None) -> Any:
    if type(entry) not in _KINDS.values():
        raise InputError(f"as a bare {type(entry).__name__}; wrap it in one of {', '.join(_KINDS)}")
    per = getattr(entry, "per", None)
    if per not in _SPECIES_AXES:
        raise InputError(f"with per={per!r}, which must be 'species' or 'pair'")
    if isinstance(entry, Sum) and isinstance(entry.value, Mapping) and not (per or entry.grows):
        return Sum({_plain(k): _array(v, backend, entry) for k, v in entry.value.items()})
    value = _array(entry.value, backend, entry)
    if not isinstance(entry, Sum):
        value = value[None] if frames is None else value
        if value.shape[:1] != (frames or 1,):
            raise InputError(f"with shape {value.shape}, but the batch has {frames} frames")
    shape, axes = value.shape[not isinstance(entry, Sum) :], _SPECIES_AXES[per]
    if shape[:axes] != (species,) * axes:
        raise InputError(f"per {per} with shape {shape}, but there are {species} species")
    if len(shape) <= axes and (
        isinstance(entry, PerAtom | Series) or getattr(entry, "grows", False)
    ):
        raise InputError(f"with shape {shape}, which lacks an axis; is it a Sum or a PerFrame?")
    return _with_value(entry, value if isinstance(entry, Sum) else [value])


def _array(value: Any, backend: Backend, entry: Entry) -> NDArray[Any]:
    """A copy: the analysis may use its buffer again, and a view would keep the batch alive."""
    if hasattr(value, "__dlpack_device__") and not isinstance(value, np.ndarray):
        value = backend.to_host(value)
    try:
        array = np.asarray(np.nan if value is None and isinstance(entry, PerFrame) else value)
    except (TypeError, ValueError) as error:
        raise InputError(f"as something that makes no array ({error})") from None
    kind = array.dtype.kind
    if kind not in _WIDE and not (kind == "U" and isinstance(entry, PerFrame)):
        raise InputError(f"as {value!r:.40}, which is no number or array of numbers")
    summed = isinstance(entry, Sum) or getattr(entry, "accumulate", False)
    return array.astype(_WIDE[kind] if summed else array.dtype, order="C")


def _plain(key: Any) -> Any:
    """A tally's key, as a checkpoint gives it back."""
    if isinstance(key, tuple | list):
        return tuple(map(_plain, key))
    if not isinstance(key, str | int | np.integer):
        raise InputError(f"with the key {key!r}, which is no text, whole number or tuple of them")
    return str(key) if isinstance(key, str) else int(key)


def _with_value(entry: Any, value: Any) -> Any:
    copy = object.__new__(type(entry))  # dataclasses.replace would double a small frame's cost
    vars(copy).update(vars(entry), value=value)
    return copy


@dataclass
class Sums:
    """The merged entries of some consecutive frames."""

    owner: str  # the class, for messages
    place: str  # where the first of them is from, as "frame 3"
    entries: dict[str, Entry]
    frames: int = 0
    species: tuple[str, ...] = ()
    atoms: NDArray[np.int64] = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    #: The first frame of each task, which names its scratch files.
    runs: tuple[int, ...] = ()

    def copy(self) -> "Sums":
        entries = {
            key: _with_value(e, e.value.copy() if isinstance(e.value, list | dict) else e.value)
            for key, e in self.entries.items()
        }
        return dataclasses.replace(self, entries=entries)

    def add(self, later: "Sums") -> None:
        """Nothing is broadcast or dropped: entries that do not fit together are refused."""
        if self.entries.keys() != later.entries.keys():
            key = min(self.entries.keys() ^ later.entries.keys())
            has, lacks = (self, later) if key in self.entries else (later, self)
            raise InputError(
                f"{self.owner} returned {key!r} for {has.place} but not for {lacks.place}; it must "
                "return the same keys each time"
            )
        if self.species != later.species:
            species, later = in_order(self.species + later.species), later.copy()
            self._spread(species)
            later._spread(species)
        for key, entry in self.entries.items():
            other = later.entries[key]
            self._require_alike(repr(key), entry, other, later)
            if isinstance(entry.value, list):
                entry.value += other.value if isinstance(entry, PerFrame) else []
            elif isinstance(entry.value, dict):
                for name, value in other.value.items():
                    if (own := entry.value.get(name)) is not None and own.shape != value.shape:
                        self._require_alike(f"{key!r}[{name!r}]", Sum(own), Sum(value), later)
                    entry.value[name] = value if own is None else own + value
            elif entry.value.shape == other.value.shape:
                entry.value = entry.value + other.value
            else:
                shape = max(entry.value.shape, other.value.shape)
                entry.value = _padded(entry.value, shape) + _padded(other.value, shape)
        self.frames, self.atoms = self.frames + later.frames, self.atoms + later.atoms
        self.runs += later.runs

    def _require_alike(self, label: str, entry: Entry, other: Entry, later: "Sums") -> None:
        if (before := _form(entry)) != (now := _form(other)):
            raise InputError(
                f"{self.owner} returned {label} as {_described(*now)} for {later.place}, but as "
                f"{_described(*before)} for {self.place}"
            )

    def _spread(self, species: tuple[str, ...]) -> None:
        """Makes room for more species."""
        places = np.array([species.index(name) for name in self.species], dtype=np.intp)

        def spread(array: NDArray[Any], lead: int, axes: int) -> NDArray[Any]:
            shape = (*array.shape[:lead], *[len(species)] * axes, *array.shape[lead + axes :])
            wider = np.zeros(shape, array.dtype)
            where: Any = (*[slice(None)] * lead, *np.ix_(*[places] * axes))
            wider[where] = array
            return wider

        for entry in self.entries.values():
            if isinstance(entry, Sum) and entry.per:
                entry.value = spread(entry.value, 0, _SPECIES_AXES[entry.per])
            elif isinstance(entry, PerFrame) and entry.per:
                entry.value = [spread(part, 1, _SPECIES_AXES[entry.per]) for part in entry.value]
        self.species, self.atoms = species, spread(self.atoms, 0, 1)

    def stored(self) -> dict[str, Any]:
        """For a checkpoint: plain containers and arrays."""
        entries = {}
        for key, entry in self.entries.items():
            value = entry.value
            if isinstance(value, dict):
                value = [[name, np.asarray(item)] for name, item in value.items()]
            elif isinstance(entry, PerFrame) and not entry.ragged:
                value = [np.concatenate(value)]
            elif isinstance(entry, Sum):
                value = np.asarray(value)
            entries[key] = [type(entry).__name__, vars(entry) | {"value": value}]
        kept = ("owner", "place", "frames", "species", "atoms", "runs")
        return {name: getattr(self, name) for name in kept} | {"entries": entries}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Sums":
        entries = {key: _KINDS[kind](**given) for key, (kind, given) in stored["entries"].items()}
        for entry in entries.values():
            if isinstance(entry, Sum) and isinstance(entry.value, list):
                entry.value = {_plain(name): item for name, item in entry.value}
        counts = stored["frames"], tuple(stored["species"]), stored["atoms"], tuple(stored["runs"])
        return cls(stored["owner"], stored["place"], entries, *counts)


def _form(entry: Any) -> tuple[Any, ...]:
    """What must agree between frames: the kind, its settings, the shape and the type."""
    settings = [(name, given) for name, given in vars(entry).items() if name != "value" and given]
    if isinstance(entry.value, dict):
        return "Sum", settings, None, "a dict"
    if isinstance(entry, Sum):
        return "Sum", settings, entry.value.shape[: -1 if entry.grows else None], None
    array = entry.value[0]
    if isinstance(entry, PerFrame):
        shape = None if entry.ragged else array.shape[1:]
        return "PerFrame", settings, shape, "text" if array.dtype.kind == "U" else None
    return type(entry).__name__, settings, array.shape[1:], array.dtype


def _described(kind: str, settings: list[Any], shape: Any, content: Any) -> str:
    facts = [f"{name}={given!r}" for name, given in settings]
    facts += [] if shape is None else [f"shape {shape}"]
    facts += [] if content is None else [str(content)]
    return f"a {kind} ({', '.join(facts)})"


def _padded(array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    return np.pad(array, [(0, want - have) for want, have in zip(shape, array.shape, strict=True)])
