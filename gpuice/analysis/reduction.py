"""An analysis is `frame -> sums`, `sums + sums -> sums`, `sums -> result`."""

import dataclasses
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from gpuice.analysis.ledger import Ledger
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend
from gpuice.errors import InputError
from gpuice.ops import ALL_PAIRS, Atoms, PairPart, Progress
from gpuice.results.base import Result
from gpuice.system import Frame, Trajectory

Outcome = TypeVar("Outcome", bound=Result)
Step: TypeAlias = Callable[[Frame, Backend, Progress], Sums]


class Setting(NamedTuple):
    """What an analysis learns of a run as it starts."""

    name: str
    trajectory: Trajectory
    first: Frame
    folder: Path | None  # for its files, if it spools and the tasks may run apart
    frames_left: int


class Span(NamedTuple):
    """One task's part of a run."""

    frames: range
    share: PairPart
    before: Frame | None  # for an analysis that looks back


class Analysis(ABC, Generic[Outcome]):
    """A frozen dataclass of checked parameters. It holds no sums, and can be sent to a worker."""

    name: ClassVar[str]
    #: Whether a frame's sums need the frame before it, and whether tasks can share one frame.
    looks_back: ClassVar[bool] = False
    divisible: ClassVar[bool] = False

    @property
    def spools(self) -> bool:
        """Whether its tasks write files."""
        return False

    def parameters(self) -> dict[str, Any]:
        """Those that the sums depend on: the fields that are not marked `compare=False`."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.compare}

    def reading(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory, set to read all that this analysis needs."""
        return trajectory

    def settled(self, first: Frame) -> Self:
        """This analysis, with the defaults that depend on the data fixed by the first frame."""
        return self

    def terms(self, first: Frame) -> float:
        """Of a divisible analysis: roughly a frame's work, in pairs of a histogram."""
        return 0.0

    def opened(self, setting: Setting) -> AbstractContextManager[Self]:
        """This analysis, with what it keeps open for a whole run."""
        return nullcontext(self)

    @abstractmethod
    def steps(self, span: Span) -> AbstractContextManager[Step]:
        """The function that one task calls on each of its frames, in order."""

    @abstractmethod
    def finish(
        self, sums: Sums, info: dict[str, Any], ledger: Ledger, progress: Progress
    ) -> Outcome:
        """`info` says where the data came from; the analysis adds its parameters."""


class FrameAverage(Analysis[Outcome]):
    """Each frame counts alone, so any block of frames has a result too."""

    @abstractmethod
    def partial(self, frame: Frame, backend: Backend, progress: Progress) -> Sums: ...

    @abstractmethod
    def result(self, sums: Sums, info: dict[str, Any]) -> Outcome: ...

    def steps(self, span: Span) -> AbstractContextManager[Step]:
        return nullcontext(self.partial)

    def finish(
        self, sums: Sums, info: dict[str, Any], ledger: Ledger, progress: Progress
    ) -> Outcome:
        return self.result(sums, info)


class PairAverage(FrameAverage[Outcome]):
    """A sum over pairs. Only a frame's first share counts the frame itself and its atoms."""

    divisible = True

    @abstractmethod
    def partial(
        self, frame: Frame, backend: Backend, progress: Progress, share: PairPart = ALL_PAIRS
    ) -> Sums: ...

    def steps(self, span: Span) -> AbstractContextManager[Step]:
        return nullcontext(functools.partial(self.partial, share=span.share))


def written_runs(records: list[dict[str, Any]]) -> list[range]:
    """The frames of each task, from records that name their task's first frame as "run"."""
    starts = dict.fromkeys(record["run"] for record in records)
    return list(itertools.starmap(range, itertools.pairwise([*starts, len(records)])))


def stack_frames(records: list[dict[str, Any]], key: str) -> Any:
    """The per-atom arrays of all frames as one, or None if they were not kept."""
    if key not in records[0]:
        return None
    if len({len(record[key]) for record in records}) > 1:
        raise InputError(
            "the number of atoms changes, so per_atom=True cannot give one array; use stream= "
            "with an .xyz file"
        )
    return np.stack([record[key] for record in records])


def atoms_of(frame: Frame, *, by_molecule: bool = False) -> Atoms:
    """A frame as the primitives take it. With `by_molecule`, they skip pairs within one."""
    molecules = frame.molecules if by_molecule else None
    if by_molecule and len(frame) and (molecules is None or molecules.min() == molecules.max()):
        found = "there are none" if molecules is None else "all atoms are in the same one"
        raise InputError(
            f"excluding pairs within a molecule needs molecules, and {found}; give a topology "
            "with residues, or molecules= (--molecule-size)"
        )
    labels = frame.labels
    return Atoms(frame.positions, labels.codes, len(labels.names), frame.cell, frame.pbc, molecules)
