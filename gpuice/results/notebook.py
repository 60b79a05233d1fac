"""What a result offers a notebook: a display, a pandas DataFrame and an xarray Dataset."""

import fnmatch
import importlib
import io
from abc import ABC, abstractmethod
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import NDArray

from gpuice.errors import InputError, diverted_warnings
from gpuice.results import markup
from gpuice.results.figures import SCREEN_DPI
from gpuice.system.units import REDUCED, in_reduced_units

if TYPE_CHECKING:
    import pandas
    import xarray

#: By name: the names of an array's axes, and the array. One that is named as its axis labels it.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], NDArray[Any]]]
_MOST_SHOWN = 24  # rows of the display


def optional_import(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        raise ModuleNotFoundError(
            f"to_{name}() needs the {name} package; install it with `pip install {name}`", name=name
        ) from None


class Tabular(ABC):
    """A subclass names its columns, their units and a few facts, and gets the rest."""

    def to_pandas(self, weights: Any = None) -> "pandas.DataFrame":
        """The result's table as a DataFrame. It needs the pandas package.

        Parameters
        ----------
        weights : of a scattering function's totals, such as "neutron" or "xray".

        Returns
        -------
        pandas.DataFrame
            `attrs["units"]` has each column's unit, or "" for a pure number.

        Examples
        --------
        >>> import gpuice
        >>> table = gpuice.rdf(gpuice.Frame([[0.0, 0, 0]], 3.0, "Po"), 4.0, 8).to_pandas()
        >>> float(table["n_Po-Po"].max()), table.attrs["units"]["r"]
        (6.0, 'Å')
        """
        pandas = optional_import("pandas")
        columns = self._columns(weights)
        frame = pandas.DataFrame(columns)
        frame.attrs["units"] = {name: self._unit_of(name) for name in columns}
        return frame

    def to_xarray(self, weights: Any = None) -> "xarray.Dataset":
        """The result's curves and arrays over named axes. It needs the xarray package.

        Parameters
        ----------
        weights : as for `to_pandas`.

        Returns
        -------
        xarray.Dataset
            Each variable and coordinate has `attrs["units"]`, which is "" for a pure number.

        Examples
        --------
        >>> import gpuice
        >>> curves = gpuice.rdf(gpuice.Frame([[0.0, 0, 0]], 3.0, "Po"), 4.0, 8).to_xarray()
        >>> float(curves["g_total"].idxmax()), curves["r"].attrs
        (3.25, {'units': 'Å'})
        """
        xarray = optional_import("xarray")
        variables = {
            name: (axes, values.copy(), {"units": self._unit_of(name)})
            for name, (axes, values) in self._variables(weights).items()
        }
        return xarray.Dataset(variables, attrs={"title": self._heading()})

    def _repr_html_(self) -> str:
        with diverted_warnings() as notes:
            facts, picture = list(self._facts().items()), self._picture()
        if len(facts) > _MOST_SHOWN:
            facts[_MOST_SHOWN:] = [("…", f"and {len(facts) - _MOST_SHOWN} more")]
        parts = [markup.tag("b", self._heading()), markup.rows_table(facts)]
        parts += [markup.tag("p", note) for note in dict.fromkeys(notes)]
        parts += [markup.image(picture, self._heading(), SCREEN_DPI)] if picture else []
        return "\n".join(["<div>", *parts, "</div>"])

    def _picture(self) -> bytes:
        """Its plot as a PNG; empty if there is nothing to draw."""
        try:
            self.plot(buffer := io.BytesIO())  # type: ignore[attr-defined]
        except InputError:
            return b""
        return buffer.getvalue()

    def _heading(self) -> str:
        return repr(self).partition("\n")[0].strip("<>")

    def _facts(self) -> dict[str, object]:
        """The few numbers that its display shows."""
        return {}

    @abstractmethod
    def _columns(self, weights: Any) -> dict[str, NDArray[Any]]:
        """Equally long."""

    def _variables(self, weights: Any) -> Variables:
        """By default the columns, over the first of them."""
        columns = self._columns(weights)
        return over(next(iter(columns)), columns)

    def _column_units(self) -> dict[str, str]:
        """By a pattern of the columns' names, such as "G_*". The first that fits holds."""
        return {}

    def _unit_of(self, name: str) -> str:
        name, units = name.removeprefix("err_"), self._column_units().items()
        fitting = (unit for pattern, unit in units if fnmatch.fnmatchcase(name, pattern))
        return self.labelled(next(fitting, ""))

    @property
    def is_reduced(self) -> bool:
        """Whether its input was in reduced units, so that it is in σ and τ, and not in Å and ps."""
        return bool(getattr(self, "info", {}).get("units") == REDUCED)

    def labelled(self, text: str) -> str:
        """A text that speaks of Å and ps, in this result's units."""
        return in_reduced_units(text) if self.is_reduced else text

    def _refuse_weights(self, weights: Any) -> None:
        if weights is not None:
            raise InputError(f"a {type(self).__name__} takes no weights")


def over(axis: str, columns: dict[str, NDArray[Any]]) -> Variables:
    return {name: ((axis,), column) for name, column in columns.items()}
