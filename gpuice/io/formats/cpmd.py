"""CPMD's TRAJECTORY: the step, a position in bohr and a velocity on each line, and no header."""

import re

import numpy as np

from gpuice.io.columns import ALL_PAIRS, REAL, quoted
from gpuice.io.formats.lazy_columns import TextTable
from gpuice.io.formats.text import CountedSource, filled_line, take_atoms
from gpuice.io.lines import Lines, Place
from gpuice.system.columns import FORCES, VELOCITIES, Columns
from gpuice.system.source import RawFrame
from gpuice.system.units import BOHR, HARTREE

_RESTART = "<<<"  # starts the line "<<<<<<  NEW DATA  >>>>>>"
_ATOMIC_TIME = 2.4188843265864e-5  # ps; CODATA 2022
#: In atomic units. FTRAJECTORY has the forces too.
_FURTHER = (VELOCITIES, BOHR / _ATOMIC_TIME), (FORCES, HARTREE / BOHR)


class CpmdSource(CountedSource):
    units = "bohr"
    header = re.compile(_RESTART.encode())
    species_may_change = False
    _atoms = 0
    _step: str | None = None  # of the frame that was found last

    def find_frames(self, lines: Lines) -> None:
        try:
            step, start = _first_step(lines)[:2]
            while not lines.at_end() and (fields := lines.line().split(None, 1)[:1]) == [step]:
                self._atoms += 1
        except EOFError:
            return
        if self._atoms > 1 and lines.at_end() and lines.unterminated and fields == [step]:
            lines.seek(start)
            if len(lines.take(1).split()) > len(
                lines.take(self._atoms - 1).splitlines()[-1].split()
            ):
                return self.drop_last_frame(start.line, "its last line is cut short")
        lines.seek(start)
        super().find_frames(lines)

    def skip_header(self, lines: Lines) -> int:
        step, _, restarted = _first_step(lines)
        if step == self._step and not restarted:
            cause = f"step {step} has more atoms than the first, which has {self._atoms:,}"
            raise lines.error(cause, lines.number)
        self._step = step
        self.note_frame(int(step), None)
        return self._atoms

    def check_end(self, lines: Lines, last: bytes) -> None:
        if last.split()[:1] != [str(self._step).encode()]:
            raise lines.error(
                f"expected the last of the {self._atoms:,} atoms of step {self._step}, "
                f"not {quoted(last)}"
            )

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        _first_step(lines)
        block = take_atoms(lines, self._atoms)
        steps, *axes = block.columns({0: ALL_PAIRS, 1: REAL, 2: REAL, 3: REAL}, 4).values()
        if len(faults := np.flatnonzero(steps != steps[0])):
            row = faults[0]
            raise block.error(int(row), f"expected step {steps[0]}, not {steps[row]}")
        table, width = TextTable(block), len(block.text[: block.text.index(b"\n")].split())
        further = enumerate(_FURTHER[: (width - 4) // 3])
        columns = {key: table.later_stacked(4 + 3 * k, 3, scale=unit) for k, (key, unit) in further}
        return RawFrame(np.stack(axes, axis=1) * BOHR, step=int(steps[0]), columns=Columns(columns))


def _first_step(lines: Lines) -> tuple[str, Place, bool]:
    """Moves to the next atom. Returns its step and place, and whether a new run starts there."""
    line = filled_line(lines)
    if restarted := line.startswith(_RESTART):
        while (line := filled_line(lines)).startswith(_RESTART):
            pass
    if not re.fullmatch("[0-9]{1,18}", step := line.split(None, 1)[0]):
        raise lines.error(f"expected a step and a position, not {quoted(line)}")
    lines.back()
    return step, lines.place, restarted
