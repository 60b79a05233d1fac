"""Chem3D's Cartesian files: a count, then a symbol, a serial number and x, y, z on each line."""

import numpy as np

from gpuice.io.columns import ALL_PAIRS, NAME, REAL, distinct_names, to_number
from gpuice.io.formats.text import CountedSource, atom_count, filled_line, take_atoms
from gpuice.io.lines import Lines
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame
from gpuice.system.species import Site


class Chem3dSource(CountedSource):
    def skip_header(self, lines: Lines) -> int:
        fields = (line := filled_line(lines)).split()
        if len(fields) in (7, 8) and None not in map(to_number, fields):
            raise lines.error("Chem3D's crystal files are not read, only its Cartesian ones")
        return atom_count(lines, line)

    def read_frame(self, lines: Lines, index: int) -> RawFrame:
        kinds = {0: NAME, 1: ALL_PAIRS} | dict.fromkeys((2, 3, 4), REAL)
        table = take_atoms(lines, self.skip_header(lines)).columns(kinds)
        names, codes = distinct_names(table[0])
        sites = Sites(tuple(Site(name.decode(errors="replace")) for name in names), codes)
        positions = np.stack([table[2], table[3], table[4]], axis=1)
        return RawFrame(positions, None, sites, may_be_fractions=True)
