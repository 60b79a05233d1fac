"""`gpuice kgrid`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import gpuice
from gpuice import parsing
from gpuice.cli import options
from gpuice.cli.groups import Machines
from gpuice.cli.job import computed, refuse_clashes, timed
from gpuice.errors import InputError

if TYPE_CHECKING:
    from gpuice.kgrid import KGridScan

_GAMMA: dict[str, bool | str] = {
    "auto": "auto",
    "yes": True,
    "true": True,
    "no": False,
    "false": False,
}
_SHOWN_ROWS = 40


def _option(panel: str, help: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


def kgrid(
    files: Annotated[
        list[Path], typer.Argument(help="POSCAR, CIF or others that ASE reads; or folders of them.")
    ],
    machines: Machines,
    r_min: Annotated[
        str | None,
        _option(
            "Search",
            "The least periodic distance; 50 if no density is given.",
            "Å",
            "--rmin",
            "--r-min",
        ),
    ] = None,
    min_points: Annotated[str | None, _option("Search", "The least number of points.", "N")] = None,
    kppra: Annotated[str | None, _option("Search", "The least points × atoms.", "N")] = None,
    kspacing: Annotated[
        str | None, _option("Search", "The widest spacing, with the 2π.", "1/Å")
    ] = None,
    gamma: Annotated[
        str | None, _option("Search", "Include Γ: yes, no or auto (default).", "WHETHER")
    ] = None,
    slab: Annotated[str | None, _option("Search", "The vacuum axis: a, b or c.", "AXIS")] = None,
    matrix: Annotated[
        str | None, _option("A given grid", "3 numbers of a mesh, or 9, row by row.", "LIST")
    ] = None,
    shift: Annotated[str | None, _option("A given grid", "As 0.5,0.5,0.", "LIST")] = None,
    symprec: Annotated[
        float, _option("Input", "The tolerance of the symmetry search.", "Å")
    ] = 1e-5,
    time_reversal: Annotated[
        bool, typer.Option(help="Take k and -k to be alike.", rich_help_panel="Input")
    ] = True,
    input_format: Annotated[
        str | None, _option("Input", "vasp, or another of ASE's names.", "NAME")
    ] = None,
    each: Annotated[
        bool,
        typer.Option(
            "--each", help="Scan every structure of a file, not its last.", rich_help_panel="Input"
        ),
    ] = False,
    output: Annotated[
        list[Path] | None,
        _option(
            "Output",
            "KPOINTS, .pwi, .abi or .cell; a table as .csv, .npz or .json.",
            "FILE",
            "--output",
            "-o",
        ),
    ] = None,
    format: Annotated[
        str | None, _option("Output", "vasp, vasp-generalized, qe, abinit, castep or json.", "NAME")
    ] = None,
    plot: options.Plot = None,
) -> None:
    """The k-point grid with the fewest irreducible points.

    Several files, a folder, --each or several densities (--rmin 25,50) give a table.
    """
    from gpuice.io.atomic import check_output
    from gpuice.results.figures import PLOT_SUFFIXES

    typed = {"r_min": r_min, "min_points": min_points, "kppra": kppra, "kspacing": kspacing}
    densities = {key: _numbers(key, text) for key, text in typed.items() if text is not None}
    many = (
        each or len(files) > 1 or files[0].is_dir() or any(len(v) > 1 for v in densities.values())
    )
    if matrix is not None and (many or densities or gamma or slab):
        raise InputError(
            "--matrix folds one given grid of one crystal; it takes no option of a search"
        )
    if shift is not None and matrix is None:
        raise InputError("--shift needs --matrix; a search chooses its shift, as --gamma allows")
    if (gamma := (gamma or "auto").lower()) not in _GAMMA:
        raise InputError(f"--gamma takes yes, no or auto, not {gamma!r}")
    if plot is not None:
        check_output(plot, PLOT_SUFFIXES)
    outputs = output or []
    refuse_clashes(outputs, files)
    common: dict[str, Any] = {"symprec": symprec, "time_reversal": time_reversal}
    rules: dict[str, Any] = {"gamma": _GAMMA[gamma], "slab": slab and slab.lower()}
    if many:
        return _scan(
            files,
            outputs,
            plot,
            format,
            machines,
            common | rules | densities | {"format": input_format, "each": each},
        )
    if matrix is None:
        grid = rules | {key: values[0] for key, values in densities.items()}
    else:
        grid = {"matrix": _matrix(matrix), "shift": _numbers("shift", shift or "0,0,0")}
    _one(files[0], input_format, outputs, plot, format, machines, common | grid)


def _one(
    file: Path,
    input_format: str | None,
    outputs: list[Path],
    plot: Path | None,
    format: str | None,
    machines: Machines,
    arguments: dict[str, Any],
) -> None:
    from gpuice.kgrid.writers import choose_format

    for path in outputs:
        choose_format(path, format)
    crystal = gpuice.kgrid.read_crystal(file, input_format)
    job: Any = gpuice.kgrid.fold if "matrix" in arguments else gpuice.kgrid.search
    grid, _ = computed("k-grid", machines, job, crystal, **arguments)
    written = _write(grid, outputs, plot, lambda path: grid.write(path, format))
    print(f"{file}: {grid}", written, sep="\n")


def _scan(
    files: list[Path],
    outputs: list[Path],
    plot: Path | None,
    format: str | None,
    machines: Machines,
    arguments: dict[str, Any],
) -> None:
    from gpuice.io.atomic import check_output
    from gpuice.io.tables import SUFFIXES

    if format is not None:
        raise InputError("--format is for one grid; a scan's table is .csv, .npz or .json")
    for path in outputs:
        check_output(path, SUFFIXES)
    with machines.started() as where:
        arguments |= {"client": where.get("client")}
        table, seconds = timed(
            "scan", lambda bar: gpuice.kgrid.scan(files, **arguments, progress=bar)
        )
    failed = int((table["error"] != "").sum())
    written = _write(table, outputs, plot, table.save) if failed < len(table) else ""
    _show(table, _SHOWN_ROWS if outputs else len(table))
    print(
        f"{len(table) - failed:,} grids in {seconds:.3g} s"
        + (f"; {failed:,} failed" if failed else "")
    )
    for name, cause in table.errors.items():
        print(f"error: {name}: {cause}", file=sys.stderr)
    if failed == len(table):
        raise typer.Exit(2)
    print(written)
    raise typer.Exit(1 if failed else 0)


def _show(table: "KGridScan", most: int) -> None:
    rows = [row for row in table if not row["error"]]
    width = max(map(len, ["crystal", *(row["crystal"] for row in rows[:most])]))
    if rows:
        print(f"{'crystal':<{width}}  {'space group':<17}irreducible     total   r_min  saving")
    for row in rows[:most]:
        notes = f"  scaled up {row['scale']} times" if row["scale"] > 1 else ""
        notes += "  a looser --symprec finds more" if row["hint"] else ""
        saving = f"{row['saving']:.0%}" if row["diagonal_irreducible"] else "-"
        print(
            f"{row['crystal']:<{width}}  {row['space_group']:<17}{row['irreducible']:>11}"
            f"{row['total']:>10}{row['r_min']:>8.2f}{saving:>8}{notes}"
        )
    if len(rows) > most:
        print(f"and {len(rows) - most:,} more")


def _write(result: Any, outputs: list[Path], plot: Path | None, write: Any) -> str:
    """Returns what to say of it. Nothing is printed first, as that fails once a pipe is closed."""
    for path in outputs:
        write(path)
    if plot is not None:
        result.plot(plot)
    lines = [f"wrote {path}" for path in (*outputs, plot) if path is not None]
    return (
        "\n".join(lines)
        or "nothing was written: -o FILE saves the result and --plot FILE the figure"
    )


def _numbers(name: str, text: str) -> list[float]:
    option = "--rmin" if name == "r_min" else f"--{name.replace('_', '-')}"
    return [parsing.number(option, item) for item in parsing.items(text) or [text]]


def _matrix(text: str) -> list[Any]:
    numbers = _numbers("matrix", text.lower().replace("x", ","))
    if len(numbers) not in (3, 9):
        raise InputError(f"--matrix takes 3 or 9 whole numbers, not {text!r}")
    return numbers if len(numbers) == 3 else [numbers[:3], numbers[3:6], numbers[6:]]
