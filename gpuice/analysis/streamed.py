"""An analysis that can write each atom's values to a file as it goes."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from gpuice.analysis.ledger import Ledger
from gpuice.analysis.reduction import FrameAverage, Outcome, Setting, Span, Step, written_runs
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend
from gpuice.io.atomic import PathLike, check_output
from gpuice.io.per_atom import STREAM_SUFFIXES, AtomWriter, join_streams, streaming
from gpuice.io.scratch import part_file
from gpuice.ops import Progress
from gpuice.system import Frame


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Streamed(FrameAverage[Outcome]):
    """`partial` hands its values to `writer`. Tasks that run apart write a part each."""

    stream: PathLike | None = None
    writer: AtomWriter | None = dataclasses.field(default=None, compare=False)
    folder: Path | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.stream is not None:
            check_output(self.stream, STREAM_SUFFIXES)
            vars(self).update(stream=Path(self.stream))

    @property
    def spools(self) -> bool:
        return self.stream is not None

    @contextmanager
    def opened(self, setting: Setting) -> Iterator[Self]:
        with streaming(None if setting.folder else self.stream) as writer:
            yield (
                dataclasses.replace(self, writer=writer, folder=setting.folder)
                if self.spools
                else self
            )

    @contextmanager
    def steps(self, span: Span) -> Iterator[Step]:
        if self.folder is None:
            yield self.partial
            return
        with streaming(self._part(span.frames)) as writer:
            writing = dataclasses.replace(self, stream=None, writer=writer)

            def step(frame: Frame, backend: Backend, progress: Progress) -> Sums:
                sums = writing.partial(frame, backend, progress)
                sums.per_frame()[0]["run"] = span.frames.start
                return sums

            yield step

    def finish(
        self, sums: Sums, info: dict[str, Any], ledger: Ledger, progress: Progress
    ) -> Outcome:
        if self.stream is not None and self.folder is not None:
            stage = f"joining {self.folder.name}"
            if not ledger.done(stage):
                join_streams([*map(self._part, written_runs(sums.per_frame()))], self.stream)
                ledger.mark(stage)
            elif ledger.checkpoint and not Path(self.stream).expanduser().exists():
                raise ledger.checkpoint.refusal(
                    f"this run has ended, and its {self.stream} is gone"
                )
        return self.result(sums, info)

    def _part(self, frames: range) -> Path:
        assert self.folder is not None
        return part_file(self.folder, frames, Path(self.stream or "").suffix)
