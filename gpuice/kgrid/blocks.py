"""A grid as the k-point block of each DFT code, in a form that the code runs rightly."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from gpuice.errors import InputError, warn
from gpuice.geometry.cell import Floats
from gpuice.geometry.integer import Integers, adjugate, determinant, unimodular_inverse
from gpuice.geometry.symmetry import IDENTITY
from gpuice.kgrid.codes import PROGRAMS, abinit_folds_rightly, foldings, reverses_time, settings_for
from gpuice.kgrid.irreducible import fold_on_host
from gpuice.kgrid.pwscf_symmetry import points_of_mesh
from gpuice.kgrid.symmetry import Symmetry
from gpuice.ops.fold.job import Folded

#: How the comment starts that marks a block as ours.
MARK = "gpuice:"


class Block(NamedTuple):
    lines: list[str]
    points: int  # that the code will run
    needs: str | None = None  # a setting without which that does not hold


class GridToWrite(NamedTuple):
    symmetry: Symmetry
    matrix: Integers
    halves: Integers
    r_min: float
    unfolded: bool
    as_mesh: bool  # whether the code's own form for a diagonal mesh is wanted

    @property
    def total(self) -> int:
        return abs(int(determinant(self.matrix.astype(object))))

    def folded_by(self, rotations: Integers) -> Folded:
        group = IDENTITY[None] if self.unfolded else rotations
        return fold_on_host(self.symmetry.crystal.lattice, self.matrix, self.halves, group)

    def mesh(self) -> tuple[Integers, Integers] | None:
        """Its three numbers and twice its shift, if the grid is a diagonal mesh."""
        sizes = np.gcd.reduce(self.matrix, axis=0)
        if sizes.astype(object).prod() != self.total:
            return None
        return sizes, unimodular_inverse(self.matrix // sizes % 2) @ self.halves % 2

    def required_mesh(self, who: str) -> tuple[Integers, Integers]:
        if (mesh := self.mesh()) is None:
            raise InputError(f"{who} a diagonal mesh; search with diagonal=True (--diagonal)")
        return mesh

    def comment(self, points: int) -> str:
        return (
            f"{MARK} {points} irreducible points of {self.total}, r_min {self.r_min:.3f} Angstrom"
        )

    def right_handed(self) -> np.ndarray:
        """The matrix with a positive determinant, in exact integers. Negating keeps the grid."""
        matrix = self.matrix.astype(object)
        return matrix if determinant(matrix) > 0 else -matrix


def _reals(values: Iterable[float]) -> str:
    return " ".join(f"{value:19.16f}" for value in values)


def _words(*values: object) -> str:
    return " ".join(map(str, values))


def _rows(table: Floats) -> list[str]:
    return list(map(_reals, table.tolist()))


def _weighted(folded: Folded) -> list[str]:
    pairs = zip(_rows(folded.points), folded.weights.tolist(), strict=True)
    return [f"{point} {weight:3d}" for point, weight in pairs]


def _folded_for(code: str, grid: GridToWrite) -> Folded:
    return grid.folded_by(foldings(code, grid.symmetry)[0].rotations)


def _vasp(grid: GridToWrite) -> Block:
    # A list holds no tetrahedra.
    if not grid.unfolded and (grid.as_mesh or settings_for("vasp", grid.symmetry).tetrahedra):
        return _vasp_generalized(grid) if grid.mesh() is None else _vasp_mesh(grid)
    folded = _folded_for("vasp", grid)
    count = len(folded.weights)
    return Block([grid.comment(count), str(count), "Reciprocal", *_weighted(folded)], count)


def _vasp_mesh(grid: GridToWrite) -> Block:
    sizes, halves = grid.required_mesh("the format vasp-mesh takes only")
    return _made_by_vasp(grid, ["Gamma", _words(*sizes), _words(*halves / 2)])


def _vasp_generalized(grid: GridToWrite) -> Block:
    if np.linalg.det(grid.symmetry.crystal.lattice) < 0:
        warn("VASP refuses a left-handed cell; swap two of its vectors, and make the grid again")
    vectors = map(_reals, adjugate(grid.right_handed()).T / grid.total)
    return _made_by_vasp(grid, ["Reciprocal", *vectors, _words(*grid.halves / 2)])


def _made_by_vasp(grid: GridToWrite, lines: list[str]) -> Block:
    count = len(_folded_for("vasp", grid).weights)
    return Block([grid.comment(count), "0", *lines], count, "ISYM = -1" if grid.unfolded else None)


def _qe(grid: GridToWrite) -> Block:
    """Of the forms that are right, the one with the fewest points that the input allows."""
    run, ways = settings_for("qe", grid.symmetry), foldings("qe", grid.symmetry)
    mesh = grid.required_mesh("tetrahedra need") if run.tetrahedra else grid.mesh()
    automatic = None
    if mesh is not None and not grid.unfolded:
        automatic = ["K_POINTS automatic", _words(*mesh[0], *mesh[1])]
    alone = grid.folded_by(ways[-1].rotations)
    block = Block(automatic or _qe_list(alone), len(alone.weights), ways[-1].needs)
    if len(ways) == 2 and not grid.unfolded:
        plain = _qe_with_symmetry(grid, ways[0].kept, ways[0].rotations, automatic)
        if plain is not None and (plain.points <= block.points or not ways[-1].allowed):
            block = plain
    needs = [block.needs] if block.needs else []
    would_reverse = run.time_reversal and not (grid.unfolded or grid.symmetry.has_vector_moments)
    if would_reverse and not grid.symmetry.reverses:
        needs.append("noinv = .true.")
    setting = ", ".join(needs) or None
    comment = [f"# {MARK} set {setting} in &SYSTEM"] if setting else []
    return Block([*comment, *block.lines], block.points, setting)


def _qe_with_symmetry(
    grid: GridToWrite, lattice: Integers, crystal: Integers, automatic: list[str] | None
) -> Block | None:
    """None if pw.x would unfold the list to the points of other grids."""
    listed = grid.folded_by(lattice)
    if listed.kept.all():
        return Block(automatic or _qe_list(listed), len(grid.folded_by(crystal).weights))
    if automatic is not None:
        sizes, halves = grid.required_mesh("K_POINTS automatic takes only")
        return Block(automatic, points_of_mesh(sizes, halves, lattice, crystal))
    return Block(_qe_list(listed), len(listed.weights)) if len(crystal) == len(lattice) else None


def _qe_list(folded: Folded) -> list[str]:
    return ["K_POINTS crystal", str(len(folded.weights)), *_weighted(folded)]


def _abinit(grid: GridToWrite) -> Block:
    folded = _folded_for("abinit", grid)
    count = len(folded.weights)
    lines = [f"# {grid.comment(count)}"]
    in_space = settings_for("abinit", grid.symmetry).symmetry and not grid.unfolded
    # ABINIT refuses to make a grid that breaks the symmetry.
    if not folded.kept.all() or (in_space and not abinit_folds_rightly(grid.symmetry)):
        weights = [f"  {weight}" for weight in folded.weights.tolist()]
        lines += ["kptopt 0", f"nkpt {count}", "kpt", *_rows(folded.points), "wtk", *weights]
        return Block(lines, count)
    in_time = reverses_time("abinit", grid.symmetry) and not grid.unfolded
    kptopt = {(True, True): 1, (False, True): 2, (False, False): 3, (True, False): 4}
    lines += [f"kptopt {kptopt[in_space, in_time]}", "kptrlatt"]
    lines += [" ".join(f"{entry:4d}" for entry in row) for row in grid.right_handed()]
    return Block([*lines, "nshiftk 1", f"shiftk {_words(*grid.halves / 2)}"], count)


def _castep(grid: GridToWrite) -> Block:
    folded = _folded_for("castep", grid)
    count, needs = len(folded.weights), foldings("castep", grid.symmetry)[0].needs
    needs = None if grid.unfolded else needs
    lines = [f"# {grid.comment(count)}" + (f"; needs {needs}" if needs else "")]
    if grid.as_mesh and not grid.unfolded:
        sizes, halves = grid.required_mesh("KPOINTS_MP_GRID takes only")
        # Monkhorst and Pack's mesh of an even number is shifted by half a step already.
        offset = (halves + sizes + 1) % 2 / (2 * sizes)
        lines += [f"KPOINTS_MP_GRID {_words(*sizes)}", f"KPOINTS_MP_OFFSET {_reals(offset)}"]
    else:
        rows = _rows(np.column_stack([folded.points, folded.weights / grid.total]))
        lines += ["%BLOCK KPOINT_LIST", *rows, "%ENDBLOCK KPOINT_LIST"]
    return Block(lines, count, needs)


def _aims(grid: GridToWrite) -> Block:
    sizes, halves = grid.required_mesh("FHI-aims takes only")
    count = len(_folded_for("aims", grid).weights)
    lines = [f"# {grid.comment(count)}", f"k_grid {_words(*sizes)}"]
    lines += [f"k_offset {_reals(halves / (2 * sizes))}"] if halves.any() else []
    return Block(lines, count, "symmetry_reduced_k_grid .false." if grid.unfolded else None)


def _wannier90(grid: GridToWrite) -> Block:
    """In the order in which an unfolded grid is written for the other codes."""
    sizes, _ = grid.required_mesh("Wannier90 takes only")
    points = _rows(_folded_for("wannier90", grid).points)
    lines = [f"mp_grid = {_words(*sizes)}", "begin kpoints", *points, "end kpoints"]
    return Block([f"# {grid.comment(grid.total)}", *lines], grid.total)


BLOCKS: dict[str, Callable[[GridToWrite], Block]] = {
    "vasp": _vasp,
    "vasp-mesh": _vasp_mesh,
    "vasp-generalized": _vasp_generalized,
    "qe": _qe,
    "abinit": _abinit,
    "castep": _castep,
    "aims": _aims,
    "wannier90": _wannier90,
}


def code_of(format: str) -> str | None:
    """None for a table."""
    code = format.partition("-")[0]
    return code if code in PROGRAMS else None
