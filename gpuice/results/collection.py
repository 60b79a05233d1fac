"""What `gpuice.analyze` returns: results, their errors, and the folder that they are saved to."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuice.analysis.dynamics.msd_result import MeanSquareDisplacement
from gpuice.analysis.headlines import Estimate, diffusion_estimates, headlines
from gpuice.analysis.scattering.weights import Weights
from gpuice.errors import FileError, InputError, diverted_warnings, warn
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike
from gpuice.io.tables import Table, write_table
from gpuice.results.report import Section, write_report

_NO_AVERAGES = ("counts_", "sum_", "degrees")


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Indexed by name or by place. It unpacks in order: `g, m = analyze(traj, ["rdf", "msd"])`.

    `blocks[name]` holds the result of each block of frames, if there are several.
    `seconds` holds the time spent "reading" and in each analysis, summed over the workers.
    """

    results: Mapping[str, Any]
    blocks: Mapping[str, list[Any]]
    weights: Mapping[str, Weights]
    seconds: Mapping[str, float]

    @property
    def names(self) -> list[str]:
        return list(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.results.values())

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, key: str | int) -> Any:
        if isinstance(key, str) and key not in self.results:
            raise KeyError(f"there is no analysis {key!r}; there are {', '.join(self.results)}")
        return self.results[key if isinstance(key, str) else self.names[key]]

    def __repr__(self) -> str:
        return f"<Results of {', '.join(self.results)}>"

    def error(self, name: str, quantity: Callable[[Any], Any]) -> Floats:
        """The standard error of `quantity(result)`, from its scatter between the blocks.

        As `error("rdf", lambda g: g.partial("O", "H"))`. It is NaN with a single block, or where
        a block lacks a species.
        """
        if isinstance(self[name], MeanSquareDisplacement):
            raise InputError("an MSD is no average over frames; its diffusion() has an error")
        whole, blocks = quantity(self[name]), self.blocks.get(name, [])
        try:
            values = [quantity(block) for block in blocks]
        except InputError:
            values = []
        return _standard_error(values, blocks, np.shape(whole))

    def averages(self, name: str) -> dict[str, Estimate]:
        """A few numbers that sum an analysis up, each with its standard error."""
        if isinstance(self[name], MeanSquareDisplacement):
            return diffusion_estimates(self[name])
        return {
            label: Estimate(float(quantity(self[name])), float(self.error(name, quantity)))
            for label, quantity in headlines(self[name], self.weights.get(name)).items()
        }

    def save(self, folder: PathLike) -> list[Path]:
        """Writes NAME.csv and NAME.png of each analysis, and report.html.

        Files that are there already are replaced only once all new ones are whole.
        """
        target = check_folder(folder)
        try:
            target.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".gpuice-", dir=target) as scratch:
                sections = [self._write(name, Path(scratch)) for name in self.names]
                write_report(sections, self.seconds, Path(scratch, "report.html"))
                files = sorted(Path(scratch).iterdir(), key=lambda file: file.suffix == ".html")
                return [file.replace(target / file.name) for file in files]
        except OSError as error:
            raise FileError(folder, f"cannot be written: {error.strerror or error}") from None
        except FileError as error:
            raise FileError(Path(folder, error.path.name), error.cause) from None

    def _write(self, name: str, folder: Path) -> Section:
        result, weights = self[name], self.weights.get(name)
        more = {} if weights is None else {"weights": weights}
        with diverted_warnings() as notes:
            averages, table = self.averages(name), result.to_table(**more)
            if plotted := hasattr(result, "plot"):
                result.plot(folder / f"{name}.png", **more)
        for note in notes:
            warn(note)
        blocks = self.blocks.get(name, [])
        header = {
            "blocks": [block.frames for block in blocks],
            "averages": {
                k: [x if math.isfinite(x) else None for x in v] for k, v in averages.items()
            },
        }
        errors = _column_errors(table, blocks, more) if result.has_curves else {}
        write_table(
            Table(table.header | header, table.columns | errors, table.arrays),
            folder / f"{name}.csv",
        )
        return Section(
            name,
            result,
            averages,
            len(blocks),
            notes,
            (folder / f"{name}.png").read_bytes() if plotted else None,
        )


def check_folder(folder: PathLike) -> Path:
    """Refuses a folder that cannot be made or written, before work is spent."""
    target = Path(folder).expanduser()
    nearest = next(
        path for path in (target.absolute(), *target.absolute().parents) if path.exists()
    )
    if not nearest.is_dir():
        raise FileError(folder, f"the results go to a folder, and {nearest.name} is a file")
    if not os.access(nearest, os.W_OK):
        raise FileError(folder, "there is no permission to write here")
    return target


def _column_errors(table: Table, blocks: list[Any], more: dict[str, Any]) -> dict[str, Floats]:
    """Of a table whose first column is the abscissa."""
    with diverted_warnings():  # the whole has given them
        tables = [block.to_table(**more).columns for block in blocks]
    return {
        f"err_{key}": _standard_error(
            [own[key] for own in tables if key in own], blocks, column.shape
        )
        for key, column in list(table.columns.items())[1:]
        if not key.startswith(_NO_AVERAGES)
    }


def _standard_error(values: list[Any], blocks: list[Any], shape: tuple[int, ...]) -> Floats:
    """Of the mean of independent blocks, each weighted by its frames."""
    if len(values) < max(2, len(blocks)):
        return np.full(shape, np.nan)
    frames, table = [block.frames for block in blocks], np.array(values, dtype=np.float64)
    squares = (table - np.average(table, axis=0, weights=frames)) ** 2
    return np.asarray(np.sqrt(np.average(squares, axis=0, weights=frames) / (len(blocks) - 1)))
