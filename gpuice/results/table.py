"""The result of an analysis whose `result` returns a dict."""

import functools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import to_host
from gpuice.errors import InputError, counted
from gpuice.geometry.cell import Floats
from gpuice.io.tables import Table
from gpuice.results.charts import Chart, Panel, apart
from gpuice.results.estimates import Quantity
from gpuice.results.mixture import MixtureResult
from gpuice.results.notebook import Variables

#: Keys that a file could not hold as a column's name, or would take for one of its own.
_UNFIT = re.compile(
    r"(header|file|allow_pickle|frames|)$|err_|array\.|value_\d|#|\s|.*([\r\n]|\.imag$)"
)
_MOST_PANELS, _MOST_CURVES = 12, 6


@dataclass(frozen=True, eq=False, repr=False)
class TableResult(MixtureResult, Mapping[str, Any]):
    """Numbers and arrays by key, as a dict has them. It is saved, loaded and plotted as any result.

    In a file, the one-dimensional values as long as the first are the columns; without any, the
    single numbers make one row. The other values are among its arrays.

    Examples
    --------
    >>> import gpuice, numpy as np
    >>> class Atoms(gpuice.Analysis):
    ...     def frame(self, f):
    ...         return {"atoms": gpuice.PerFrame(f.n_atoms)}
    >>> gpuice.analyze(np.zeros((3, 2, 3)), [Atoms()])["atoms"]
    <TableResult of atoms over 3 frames>
      mean of atoms: 2 ± 0
    """

    kind = "table"
    __eq__, __hash__ = object.__eq__, object.__hash__

    data: dict[str, NDArray[Any]]

    @classmethod
    def of(
        cls,
        values: Any,
        parameters: dict[str, Any],
        info: dict[str, Any],
        *shared: Any,
    ) -> Self:
        """From what `result` returned. `shared` is the species, the frames and the atoms seen."""
        if not isinstance(values, Mapping):
            raise InputError(f"result() must return a dict, not {values!r:.40}")
        described = {"parameters": _plain(parameters)}
        return cls(info | described, *shared, dict(_flat(values)))  # type: ignore[call-arg]

    def __getitem__(self, key: str) -> Any:
        if key not in self.data:
            raise KeyError(f"the result has no {key!r}; it has {', '.join(self.data)}")
        return self.data[key] if self.data[key].ndim else self.data[key][()]

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def has_figure(self) -> bool:
        """Whether it has a curve for `plot` to draw."""
        return bool(self._panels())

    def to_table(self) -> Table:
        numbers = {key: value for key, value in self.data.items() if value.dtype.kind != "U"}
        lines = [value for value in self.data.values() if value.ndim == 1 and value.size]
        shape = lines[0].shape if lines else ()
        columns: dict[str, NDArray[Any]] = {}
        arrays: dict[str, NDArray[Any]] = {}
        layout = []
        for place, (key, value) in enumerate(self.data.items()):
            name = f"value_{place}" if _UNFIT.match(key) else key
            layout.append([key, name, value.dtype.str, value.shape])
            stored = {name: value.astype(np.int8) if value.dtype == bool else value}
            if value.dtype.kind == "c":
                stored = {name: value.real, f"{name}.imag": value.imag}
            if value.shape == shape and (lines or key in numbers):
                columns |= {k: part.reshape(-1) for k, part in stored.items()}
            else:
                arrays |= stored
        columns = columns or {"frames": np.array([self.frames])}
        header = {"values": layout} | ({"units": u} if (u := self._column_units()) else {})
        table = self._table(header, list(columns.items()))
        table.arrays.update(arrays)
        return table

    @classmethod
    def from_table(cls, table: Table) -> Self:
        stored, data = table.columns | table.arrays, {}
        for key, name, dtype, shape in table.header["values"]:
            data[key] = value = stored[name].astype(dtype).reshape(shape)
            if value.dtype.kind == "c":
                value.imag = stored[f"{name}.imag"].reshape(shape)
            value.flags.writeable = False
        return cls(*cls._shared(table), data)

    def key_quantities(self, weights: Any) -> Iterator[tuple[str, Quantity]]:
        for key, value in self.data.items():
            label = f"mean of {key}" if value.ndim else key
            is_number = value.ndim == 0 or (value.ndim == 1 and self._is_by_frame(value))
            if not is_number or value.dtype.kind == "U":
                continue
            if value.dtype.kind == "c":
                yield f"{label}, real part", functools.partial(_mean, key, np.real)
                yield f"{label}, imaginary part", functools.partial(_mean, key, np.imag)
            elif value.ndim == 0 or key != self._abscissa():
                yield label, functools.partial(_mean, key, np.real)

    def averaged_columns(self, table: Table, blocks: list[Any]) -> list[str]:
        """Not those that have a row for each frame, and so fewer in a block."""
        first = blocks[0].to_table().columns if blocks else {}
        return [
            name
            for name, column in table.columns.items()
            if name not in (self._abscissa(), "frames")
            and column.dtype.kind != "U"
            and name in first
            and first[name].shape == column.shape
        ]

    def block_error(self, whole: Any, values: list[Any], frames: list[int]) -> Floats:
        """A value that is the total of the blocks', not their mean, gets the error of a total."""
        alike = len(values) == len(frames) > 1 and {np.shape(v) for v in values} == {
            np.shape(whole)
        }
        with np.errstate(invalid="ignore"):
            if alike and np.allclose(np.sum(values, axis=0), whole, 1e-9, 0):
                values = [v * (sum(frames) / n) for v, n in zip(values, frames, strict=True)]
            return super().block_error(whole, values, frames)

    def _heading(self) -> str:
        return f"TableResult of {', '.join(self.data)} over {counted(self.frames, 'frame')}"

    def _variables(self, weights: Any) -> Variables:
        """Values that start with an axis as long as the curves', or as the frames, share it."""
        self._refuse_weights(weights)
        abscissa, found = self._abscissa(), Variables()
        for key, value in self.data.items():
            axes = [f"{key}_axis_{n}" for n in range(value.ndim)]
            if axes and abscissa is not None and len(value) == len(self.data[abscissa]):
                axes[0] = abscissa
            elif axes and self._is_by_frame(value) and "frame" not in self.data:
                axes[0] = "frame"
            found[key] = tuple(axes), value
        return found

    def _chart(self) -> Chart:
        """A curve runs over the first one-dimensional value, if that rises and is as long."""
        if not (panels := self._panels()):
            raise InputError(f"there is no curve to plot among {', '.join(self.data)}")
        return apart(panels)

    def _is_by_frame(self, value: NDArray[Any]) -> bool:
        """After a pass over time, as many values as frames are more likely to be by lag."""
        return len(value) == self.frames and not self.info.get("has_series")

    def _abscissa(self) -> str | None:
        """The first one-dimensional value, if it rises and another is as long."""
        lines = {key: value for key, value in self.data.items() if value.ndim == 1}
        key, first = next(iter(lines.items()), (None, np.zeros(0)))
        rises = first.dtype.kind in "iuf" and len(first) > 1 and (first[1:] > first[:-1]).all()
        return (
            key if rises and sum(len(line) == len(first) for line in lines.values()) > 1 else None
        )

    def _panels(self) -> list[tuple[str, Panel]]:
        panels, abscissa = [], self._abscissa()
        for key, value in self.data.items():
            few_curves = value.ndim == 1 or (value.ndim == 2 and value.shape[1] <= _MOST_CURVES)
            if key == abscissa or value.dtype.kind == "U" or not few_curves or not value.size:
                continue
            curves = {"total": value} if value.ndim == 1 else dict(enumerate(value.T))
            if value.dtype.kind == "c":
                parts = {"real": np.real, "imaginary": np.imag}
                curves = {
                    f"{name} {part}".removeprefix("total "): take(curve)
                    for name, curve in curves.items()
                    for part, take in parts.items()
                }
            label, x = "frame" if self._is_by_frame(value) else "index", np.arange(len(value))
            if abscissa is not None and len(value) == len(self.data[abscissa]):
                label, x = abscissa, self.data[abscissa]
            shown = {str(k): np.where(np.isinf(c), np.nan, c) for k, c in curves.items()}
            panel = Panel(key.replace("$", r"\$"), shown, x.astype(np.float64), from_zero=False)
            panels.append((label.replace("$", r"\$"), panel))
        return panels[:_MOST_PANELS]


def _mean(key: str, part: Any, result: TableResult) -> float:
    return float(np.mean(part(result[key])))


def _flat(values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Yields read-only arrays. The values of a dict within get keys such as "outer.inner"."""
    for name, value in values.items():
        key = prefix + ("-".join(map(str, name)) if isinstance(name, tuple) else str(name))
        if isinstance(value, Mapping):
            yield from _flat(value, f"{key}.")
            continue
        try:
            array = to_host(np.nan if value is None else value).view()
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind not in "biufcU":
            raise InputError(
                f"its result has {key!r} as {value!r:.40}, which is no number, text or array of "
                "one shape"
            )
        array.flags.writeable = False
        yield key, array


def _plain(value: Any) -> Any:
    """An option's value as JSON can hold it."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__name__", None) or str(value)
