"""What `gpuice.analyze` returns: results, their errors, and the folder that they are saved to."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuice.errors import FileError, InputError, diverted_warnings, warn
from gpuice.geometry.cell import Floats
from gpuice.io.atomic import PathLike, hidden_folder
from gpuice.io.tables import Table, write_table
from gpuice.results.estimates import Estimate
from gpuice.results.report import Section, write_report


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Indexed by name or by place. It unpacks in order: `g, m = analyze(traj, ["rdf", "msd"])`.

    `blocks[name]` holds the result of each block of frames, if there are several.
    `seconds` holds the time spent "reading" and in each analysis, summed over the workers.
    """

    results: Mapping[str, Any]
    blocks: Mapping[str, list[Any]]
    weights: Mapping[str, Any]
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
        if self[name].without_blocks:
            raise InputError(self[name].without_blocks)
        whole, blocks = quantity(self[name]), self.blocks.get(name, [])
        try:
            values = [quantity(block) for block in blocks]
        except (InputError, KeyError):
            values = []
        return np.asarray(self[name].block_error(whole, values, [b.frames for b in blocks]))

    def averages(self, name: str) -> dict[str, Estimate]:
        """A few numbers that sum an analysis up, each with its standard error."""
        result = self[name]
        return {
            label: Estimate(float(quantity(result)), float(self.error(name, quantity)))
            for label, quantity in result.key_quantities(self.weights.get(name))
        } | dict(result.own_estimates())

    def save(self, folder: PathLike) -> list[Path]:
        """Writes NAME.csv and NAME.png of each analysis, and report.html.

        Files that are there already are replaced only once all new ones are whole.
        """
        target = check_folder(folder)
        try:
            target.mkdir(parents=True, exist_ok=True)
            with hidden_folder(target) as scratch:
                sections = [self._write(name, scratch) for name in self.names]
                write_report(sections, self.seconds, scratch / "report.html")
                files = sorted(scratch.iterdir(), key=lambda file: file.suffix == ".html")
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
            if plotted := result.has_figure:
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
        errors = _column_errors(result, table, blocks, more)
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


def _column_errors(
    result: Any, table: Table, blocks: list[Any], more: dict[str, Any]
) -> dict[str, Floats]:
    if not (names := result.averaged_columns(table, blocks)):
        return {}
    with diverted_warnings():  # the whole has given them
        tables = [block.to_table(**more).columns for block in blocks]
    frames = [block.frames for block in blocks]
    return {
        f"err_{name}": result.block_error(
            table.columns[name], [own[name] for own in tables if name in own], frames
        )
        for name in names
    }
