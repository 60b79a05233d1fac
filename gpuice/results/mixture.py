"""What the results of all trajectory analyses share."""

import inspect
import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from gpuice.errors import InputError, counted, diverted_warnings
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike
from gpuice.io.tables import Table, write_table
from gpuice.results.base import Result
from gpuice.results.charts import Chart, relabelled, with_block_errors
from gpuice.results.estimates import Estimate, Quantity, standard_error
from gpuice.results.figures import AxesLike
from gpuice.results.plots import draw
from gpuice.system.labels import species_name
from gpuice.system.species import groups_record, is_among, with_groups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_AVERAGES = ("counts_", "sum_", "degrees")
#: Columns that only `gpuice.load` needs.
_STORED_ONLY = ("sum_", "self_sum_", "firstsum_", "blocksum_")
_MOST_IN_REPR = 6
#: The results of the blocks of frames, where `analyze` has made a result from several.
BLOCKS_OF: "weakref.WeakKeyDictionary[MixtureResult, list[Any]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class MixtureResult(Result):
    """A result with a curve for each pair of `species`. `atoms_seen` is summed over `frames`."""

    #: Whether its table holds averages over the frames, as functions of its first columns.
    has_curves: ClassVar[bool] = False
    #: Of its section of the report.
    title: ClassVar[str] = ""
    #: Why blocks of frames give it no errors, if that is so.
    without_blocks: ClassVar[str | None] = None

    species: tuple[str, ...]
    frames: int
    atoms_seen: NDArray[np.int64]

    @property
    def concentrations(self) -> Floats:
        """Each species' share of the atoms."""
        return np.asarray(self.atoms_seen / self.atoms_seen.sum())

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each pair of species, once."""
        return list(itertools.combinations_with_replacement(self.species, 2))

    @property
    def has_figure(self) -> bool:
        """Whether `analyze` saves a figure of it."""
        return True

    def plot(self, path: PathLike | None = None, *, ax: AxesLike = None) -> "Figure":
        """Draws the result. One that comes from `gpuice.analyze` has bands of its standard errors.

        Parameters
        ----------
        path : a .png, .pdf, .svg or .eps file to write. Without one, the figure opens in pyplot.
        ax : matplotlib axes to draw on. One takes the main panel, and several take one panel each.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import gpuice
        >>> from matplotlib.figure import Figure
        >>> axes = Figure().subplots()
        >>> _ = gpuice.chill_plus(gpuice.ice.generate("1c", 2, seed=1)).plot(ax=axes)
        >>> axes.get_ylabel()
        'share of molecules'
        """
        return self._draw(self._with_errors(lambda result: result._chart()), path, ax)

    def save(self, path: PathLike) -> None:
        """Writes a .csv, .npz or .json file for `gpuice.load`."""
        write_table(self.to_table(), path)

    def to_table(self) -> Table:
        """The header, the columns and the arrays that `save` writes."""
        raise NotImplementedError

    def key_quantities(self, weights: Any) -> Iterator[tuple[str, Quantity]]:
        """Yields the few numbers that sum it up, under their labels."""
        yield from ()

    def own_estimates(self) -> dict[str, Estimate]:
        """Numbers whose errors do not come from blocks of frames."""
        return {}

    def averaged_columns(self, table: Table, blocks: list[Any]) -> list[str]:
        """Those of its table that get a column of errors. The first is the abscissa."""
        names = list(table.columns)[1:] if self.has_curves else []
        return [name for name in names if not name.startswith(_NO_AVERAGES)]

    def block_error(self, whole: Any, values: list[Any], frames: list[int]) -> Floats:
        """The standard error of `whole`, from its `values` in blocks of so many `frames`."""
        return standard_error(values, frames, np.shape(whole))

    def __repr__(self) -> str:
        with diverted_warnings():
            facts = [f"\n  {label}: {value}" for label, value in self._facts().items()]
        if len(facts) > _MOST_IN_REPR:
            facts[_MOST_IN_REPR:] = [f"\n  and {len(facts) - _MOST_IN_REPR} more"]
        return f"<{self._heading()}>{''.join(facts)}"

    def _heading(self) -> str:
        over = counted(self.frames, "frame")
        return f"{type(self).__name__} of {', '.join(self.species)} over {over}"

    def _facts(self) -> dict[str, object]:
        return dict(averages_of(self, BLOCKS_OF.get(self, []), None))

    def _columns(self, weights: Any) -> dict[str, NDArray[Any]]:
        if "weights" not in inspect.signature(self.to_table).parameters:
            self._refuse_weights(weights)
        more = {} if weights is None else {"weights": weights}
        table = self.to_table(**more)
        blocks = BLOCKS_OF.get(self, [])
        columns = table.columns | (column_errors(self, table, blocks, more) if blocks else {})
        return {name: c for name, c in columns.items() if not name.startswith(_STORED_ONLY)}

    def _chart(self) -> Chart:
        raise InputError(f"a {type(self).__name__} has no plot")

    def _draw(self, chart: Chart, path: PathLike | None, ax: AxesLike) -> "Figure":
        return draw(relabelled(chart, self.labelled), path, ax)

    def _with_errors(self, chart_of: Callable[[Self], Chart]) -> Chart:
        chart, blocks = chart_of(self), BLOCKS_OF.get(self, [])
        if not blocks:
            return chart
        try:
            with diverted_warnings():  # the whole has given them
                of_blocks = list(map(chart_of, blocks))
        except InputError:  # a block lacks a species, and so there are no errors
            return chart
        frames = [block.frames for block in blocks]
        return with_block_errors(
            chart, of_blocks, lambda curve, theirs: self.block_error(curve, theirs, frames)
        )

    def _index(self, species: str | int) -> int:
        first, *others = self._indices(species)
        if others:
            names = ", ".join(self.species[place] for place in (first, *others))
            raise InputError(f"{species!r} is several species here; name one of {names}")
        return first

    def _indices(self, species: str | int) -> list[int]:
        """That of a species; or, if there is none of this name, of the groups that it covers."""
        if (name := species_name(species)) in self.species:
            return [self.species.index(name)]
        if places := [k for k, one in enumerate(self.species) if is_among(one, {name})]:
            return places
        raise InputError(f"unknown species {name!r}; there are {', '.join(self.species)}")

    def _binary(self, first: str | None) -> tuple[int, int]:
        """The two species' indices, `first` leading."""
        if len(self.species) != 2:
            raise InputError(
                f"Bhatia-Thornton functions need exactly two species, not {', '.join(self.species)}"
            )
        a = 0 if first is None else self._index(first)
        return a, 1 - a

    def _table(self, header: dict[str, Any], columns: list[tuple[str, NDArray[Any]]]) -> Table:
        if len(dict(columns)) != len(columns):
            raise InputError(f"the species {self.species} give two columns one name; rename one")
        shared = {
            "kind": self.kind,
            "info": dict(self.info),
            "species": list(self.species),
            "frames": self.frames,
            "atoms_seen": self.atoms_seen.tolist(),
        }
        if groups := groups_record(self.species):
            shared["groups of atoms"] = groups
        if isinstance(units := header.get("units"), dict):
            header = header | {"units": {name: self.labelled(unit) for name, unit in units.items()}}
        return Table(shared | header, dict(columns))

    @staticmethod
    def _shared(table: Table) -> tuple[dict[str, Any], tuple[str, ...], int, NDArray[np.int64]]:
        """The fields of this class, from a stored table."""
        header = table.header
        species = with_groups(header["species"], header.get("groups of atoms", {}))
        atoms = np.array(header["atoms_seen"], dtype=np.int64).reshape(len(species))
        return header["info"], species, header["frames"], atoms

    @staticmethod
    def _stacked(table: Table, prefix: str, dtype: type[np.generic]) -> NDArray[Any]:
        """The columns `prefix_A-B` as a symmetric array."""
        species = table.header["species"]
        names = [[sorted((a, b), key=species.index) for b in species] for a in species]
        columns = [[table.columns[f"{prefix}_{a}-{b}"] for a, b in row] for row in names]
        return np.array(columns).astype(dtype, casting="same_kind")


def error_of(result: Any, blocks: list[Any], quantity: Callable[[Any], Any]) -> Floats:
    """The standard error of `quantity(result)`; NaN if one of the `blocks` lacks it."""
    whole = quantity(result)
    try:
        values = [quantity(block) for block in blocks]
    except (InputError, KeyError):
        values = []
    return np.asarray(result.block_error(whole, values, [block.frames for block in blocks]))


def averages_of(result: Any, blocks: list[Any], weights: Any) -> dict[str, Estimate]:
    """The numbers that sum a result up, each with its standard error."""
    found = {}
    for label, quantity in result.key_quantities(weights):
        error = float(error_of(result, blocks, quantity)) if blocks else math.nan
        found[label] = Estimate(float(quantity(result)), error)
    found |= dict(result.own_estimates())
    return {result.labelled(label): estimate for label, estimate in found.items()}


def column_errors(
    result: Any, table: Table, blocks: list[Any], options: dict[str, Any]
) -> dict[str, Floats]:
    """An `err_` column for each mean of `table`, which is `result.to_table(**options)`."""
    if not (names := result.averaged_columns(table, blocks)):
        return {}
    with diverted_warnings():  # the whole has given them
        tables = [block.to_table(**options).columns for block in blocks]
    frames = [block.frames for block in blocks]
    return {
        f"err_{name}": result.block_error(
            table.columns[name], [own[name] for own in tables if name in own], frames
        )
        for name in names
    }


def packed(by_pair: NDArray[Any]) -> NDArray[Any]:
    """Each pair of species once, of an array that is symmetric in its first two axes."""
    return np.asarray(by_pair[np.triu_indices(len(by_pair))])


def unpacked(once: NDArray[Any], species: int) -> NDArray[Any]:
    by_pair = np.empty((species, species, *once.shape[1:]), once.dtype)
    rows, columns = np.triu_indices(species)
    by_pair[rows, columns] = by_pair[columns, rows] = once
    return by_pair
