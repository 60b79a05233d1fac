"""What the context of one frame and that of a batch have in common."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuice import ops
from gpuice.backend import Array, Backend
from gpuice.backend.base import read_only
from gpuice.engine.task_state import TaskState
from gpuice.errors import InputError, check_choice, check_count, check_number
from gpuice.geometry import cell as cells
from gpuice.system.frame import species_set
from gpuice.system.selection import Selection

if TYPE_CHECKING:
    from gpuice.engine.context import FrameBatch

Made = TypeVar("Made")


class _SpeciesNumbers(np.ndarray):
    """NumPy would quietly find that no number equals "O"."""

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            raise InputError(f"f.species holds numbers; f.mask({other!r}) marks a species' atoms")
        return np.asarray(self) == other

    def __ne__(self, other: object) -> Any:
        return ~self.__eq__(other)


class Context:
    """The atoms' species, constants, and the sums over pairs."""

    def __init__(self, task: TaskState, selection: Selection, pbc: cells.Periodicity) -> None:
        self._task, self._selection, self.pbc = task, selection, pbc
        self.backend: Backend = task.constants.backend
        self.xp: Any = self.backend.xp
        self.labels, self.species_names = selection.labels, selection.labels.names
        self.n_atoms = len(selection.labels.codes)

    @property
    def species(self) -> Array:
        """(atoms,) on the device: each one's place in `species_names`."""
        codes = self._task.constants.on_device(self.labels.codes, "int32")
        return read_only(codes).view(_SpeciesNumbers) if isinstance(codes, np.ndarray) else codes

    @property
    def part(self) -> ops.PairPart:
        """With `Analysis.pair_work`, the sums over pairs cover part `number` of `parts` alone.

        Whatever else is summed must then count only in part 0.
        """
        return self._task.part

    def mask(self, *species: str | int) -> Array:
        """(atoms,) on the device: whether each is of one of these species."""
        wanted = species_set(species)
        self.labels.require(wanted)
        table = self.constant([name in wanted for name in self.species_names])
        return self.xp.take(table, self._task.constants.on_device(self.labels.codes, "int32"))

    def constant(self, values: ArrayLike) -> Array:
        """A host array on the device. One that stays the same is sent once, not in each frame."""
        array = np.asarray(values)
        return read_only(self._task.constants.on_device(array, array.dtype.name))

    def cached(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """What `make` gives, made once for these atoms and this key, and not for each frame.

        It is for what follows from the species alone, such as a device array of masses.

        Examples
        --------
        >>> import gpuice
        >>> f = gpuice.FrameContext.of(gpuice.Frame([[0.0, 0, 0]], species="O"), backend="numpy")
        >>> f.cached("masses", lambda: f.constant([16.0])) is f.cached("masses", list)
        True
        """
        found: Made = self._task.constants.remember((id(self.labels), key), make, self.labels)
        return found

    def check(self) -> None:
        """Refuses no atoms, NaN or a singular cell, as the first use of the positions does."""
        self._alone()._atoms  # noqa: B018 (making them checks them)

    def to_host(self, array: Array) -> NDArray[Any]:
        """A device array in NumPy."""
        return self.backend.to_host(array)

    def progress(self, done: float) -> None:
        """Reports the share of this call's work that is done."""
        self._task.progress(done)

    def pair_histogram(
        self,
        r_max: float,
        bins: int,
        *,
        r_min: float = 0.0,
        exclude: str | None = None,
        precision: str = "single",
        offsets: bool = False,
    ) -> ops.PairHistogram:
        """Ordered pairs in equal bins of distance in Å, as `.counts[species, species, bin]`.

        A batch's are summed over its frames. The options are those of `gpuice.rdf`.
        """
        r_min, bins = check_number("r_min", r_min, 0), check_count("bins", bins, 2**31)
        r_max = check_number("r_max", r_max, r_min * (1 + 1e-7) + 1e-9)
        check_choice("exclude", exclude, (None, "molecule"))
        batch = self._alone()
        return ops.pair_histogram(
            batch._atoms_by_molecule if exclude else batch._atoms,
            r_max,
            bins,
            self.backend,
            r_min=r_min,
            precision=precision,
            offsets=offsets,
            part=self.part,
            progress=self._task.progress,
        )

    def debye_sum(self, q: ArrayLike, r_max: float, *, window: float = 0.0) -> Array:
        """Σ sinc(qr) sinc(window r) over ordered pairs within `r_max`, as [species, species, q]."""
        return ops.debye_sum(
            self._alone()._atoms,
            np.asarray(q, np.float64).ravel(),
            check_number("r_max", r_max, 1e-9),
            self.backend,
            window=window,
            part=self.part,
            progress=self._task.progress,
        )

    def diameter(self) -> float:
        """In Å: no less than the largest distance within a frame, periodic images aside."""
        return self._alone()._atoms.diameter()

    def _alone(self) -> "FrameBatch":
        """A batch of these frames and no others."""
        raise NotImplementedError
