"""Bond valence sums."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuice.analysis.neighbor_list import Cutoff, species_pair
from gpuice.analysis.network.cutoffs import BondRule, pair_of
from gpuice.analysis.network.tallies import TalliedResult, Tallies, shell_name, shells, tally_sums
from gpuice.analysis.network.valence_parameters import FORMS, USUAL_B, published
from gpuice.analysis.reduction import atoms_of, stack_frames
from gpuice.analysis.running import Computing, run
from gpuice.analysis.streamed import Streamed
from gpuice.analysis.sums import Sums
from gpuice.backend import Backend, BackendLike
from gpuice.errors import InputError, check_choice, check_count, check_number, warn
from gpuice.geometry.cell import Floats
from gpuice.io import TrajectoryLike
from gpuice.io.atomic import PathLike
from gpuice.ops import Progress
from gpuice.ops.neighbors.graph import bond_graph
from gpuice.parallel import Client
from gpuice.results.plots import Panel, draw
from gpuice.system import Frame
from gpuice.system.frame import species_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Pairs: TypeAlias = dict[tuple[str, str], tuple[float, float]]
_EDGES = np.linspace(0, 10, 501)


@dataclass(frozen=True, eq=False, repr=False)
class BondValence(TalliedResult):
    """With `per_atom=True`, `values` is (frames, atoms). A species without parameters has NaN."""

    kind = "bond_valence"

    values: Floats | None = None

    @property
    def environments(self) -> list[str]:
        """The first shells that occur, as "Si(O:4)"."""
        return [shell_name(key) for key, _ in self._under("shell")]

    def count(self, group: str | int) -> int:
        """The atoms of a species or an environment that have a sum, over all frames."""
        return int(self._moments(group)[0])

    def mean(self, group: str | int) -> float:
        atoms, total, _ = self._moments(group)
        return total / atoms if atoms else math.nan

    def std(self, group: str | int) -> float:
        atoms, total, squares = self._moments(group)
        return math.sqrt(max(0, squares / atoms - (total / atoms) ** 2)) if atoms else math.nan

    def plot(self, path: PathLike | None = None) -> "Figure":
        """The distribution of each species' sums. The last bin takes all above 10."""
        curves = {key[0]: n / n.sum() / _EDGES[1] for key, n in self._under("histogram")}
        end = np.flatnonzero(np.any([*curves.values()], axis=0)).max() + 25
        panel = Panel("probability density", {name: c[:end] for name, c in curves.items()})
        return draw((_EDGES[:-1] + _EDGES[1] / 2)[:end], "bond valence sum", [panel], path)

    def _contents(self) -> tuple[dict[str, Any], list[tuple[str, NDArray[Any]]], dict[str, Any]]:
        groups, methods = [*self.species, *self.environments], ("count", "mean", "std")
        columns = [(name, np.array([getattr(self, name)(g) for g in groups])) for name in methods]
        return (
            {},
            [("group", np.array(groups)), *columns],
            {} if self.values is None else {"values": self.values},
        )

    def _moments(self, group: str | int) -> list[float]:
        rows = [row for key, row in self._under("shell") if shell_name(key) == group]
        rows = rows or [row for _, row in self._under("shell", group)]
        return list(map(float, sum(rows, np.zeros(3))))


def bond_valence(
    trajectory: TrajectoryLike,
    cutoff: Cutoff | str | None = None,
    *,
    form: str = "exponential",
    parameters: Mapping[tuple[str, str], Any] | None = None,
    oxidation: Mapping[str, int] | None = None,
    per_atom: bool = False,
    stream: PathLike | None = None,
    backend: BackendLike = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client = None,
    checkpoint: PathLike | None = None,
) -> BondValence:
    """Each atom's sum of exp((R0 - r) / B), or with form="power" of (r / R0)^-N, over its bonds.

    Only pairs with parameters bond.

    cutoff: as in `gpuice.bonds`; by default the first minimum of each pair's own g(r).
    parameters: besides or in place of the published ones: {("Si", "O"): (R0, B or N)}. R0 alone
        takes B = 0.37 Å.
    oxidation: the state of a cation that has several, as {"Fe": 3}.
    per_atom, stream: as in `gpuice.steinhardt`.
    """
    analysis = ValenceAnalysis.of(cutoff, form, parameters, oxidation, per_atom, stream)
    return run(analysis, trajectory, Computing(backend, threads, progress, client, checkpoint))


@dataclass(frozen=True, eq=False)
class ValenceAnalysis(Streamed[BondValence]):
    name = "valence"

    rule: BondRule
    form: str
    pairs: _Pairs
    oxidation: dict[str, int]
    per_atom: bool

    @classmethod
    def of(
        cls,
        cutoff: Any,
        form: str,
        parameters: Any,
        oxidation: Any,
        per_atom: bool,
        stream: PathLike | None,
    ) -> Self:
        check_choice("form", form, FORMS)
        for name, given in {"parameters": parameters, "oxidation": oxidation}.items():
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a dict, not {given!r}")
        pairs = {
            species_pair(key, "a parameter"): _checked(v, form)
            for key, v in (parameters or {}).items()
        }
        states = {
            species_name(k): check_count("an oxidation state", v, 8)
            for k, v in (oxidation or {}).items()
        }
        return cls(BondRule.of(cutoff), form, pairs, states, bool(per_atom), stream=stream)

    def settled(self, first: Frame) -> Self:
        names = first.labels.names
        first.labels.require([*itertools.chain(*self.pairs), *self.oxidation])
        pairs = self._pairs(names)
        if not pairs:
            raise InputError(
                f"no pair of {', '.join(names)} has published parameters; map the species to "
                "elements, or give parameters= (--parameter)"
            )
        rule = self.rule.settled(first, with_total=False)
        for a, b in rule.given.pairs - pairs.keys() if rule.given else ():
            raise InputError(
                f"{a}-{b} has a cutoff but no parameters; give parameters= (--parameter)"
            )
        if lacking := sorted(set(names) - set(itertools.chain(*pairs))):
            warn(
                f"no pair with {', '.join(lacking)} has parameters, so those bonds add nothing; "
                "give parameters= (--parameter)"
            )
        lengths = {pair: length * (pair in pairs) for pair, length in rule.lengths.items()}
        return replace(self, rule=replace(rule, lengths=lengths), pairs=pairs)

    def partial(self, frame: Frame, backend: Backend, progress: Progress) -> Sums:
        names, codes = frame.labels.names, frame.labels.codes
        pairs = self._pairs(names)
        table = np.array([[pairs.get(pair_of(a, b), (0.0, 0.0)) for a in names] for b in names])
        known = table[..., 0] > 0
        graph = bond_graph(atoms_of(frame), self.rule.table(names) * known, backend)
        (r0, second), r = (
            table[codes[graph.centers], codes[graph.partners]].T,
            np.linalg.norm(graph.vectors, axis=1),
        )
        if len(r) and r.min() < 0.1:
            raise InputError(f"atom {graph.centers[r.argmin()]} lies on top of another")
        valences = np.exp((r0 - r) / second) if self.form == "exponential" else (r0 / r) ** second
        values = np.where(
            np.take(known.any(axis=1), codes),
            np.bincount(graph.centers, valences, len(codes)),
            np.nan,
        )
        if self.writer is not None:
            self.writer.write(frame, {"valence": values})
        keys, kinds = shells(graph, frame.labels)
        moments = np.column_stack([np.bincount(kinds, values**n) for n in range(3)])
        tallies: Tallies = {
            ("shell", *k): m for k, m in zip(keys, moments, strict=True) if np.isfinite(m[1])
        }
        for code in np.flatnonzero(known.any(axis=1)):
            tallies["histogram", names[code]] = np.histogram(
                np.minimum(values[codes == code], _EDGES[-1]), _EDGES
            )[0]
        return tally_sums(frame, tallies, {"values": values} if self.per_atom else None)

    def result(self, sums: Sums, info: dict[str, Any]) -> BondValence:
        own = {
            "form": self.form,
            "parameters": [[*pair, *values] for pair, values in self.pairs.items()],
        }
        values = stack_frames(sums.per_frame(), "values") if self.per_atom else None
        return BondValence.of(sums, info | {"parameters": self.rule.record() | own}, values)

    def _pairs(self, names: tuple[str, ...]) -> _Pairs:
        keys = itertools.starmap(pair_of, itertools.combinations_with_replacement(names, 2))
        found = {
            key: self.pairs.get(key) or published(*key, self.form, self.oxidation) for key in keys
        }
        return {key: values for key, values in found.items() if values}


def _checked(given: Any, form: str) -> tuple[float, float]:
    values = list(given) if isinstance(given, tuple | list) else [given]
    values += [USUAL_B] * (len(values) == 1 and form == "exponential")
    second = "B" if form == "exponential" else "N"
    if len(values) != 2:
        raise InputError(f"a pair's parameters are (R0, {second}), not {given!r}")
    return check_number("R0", values[0], 0.1, 10), check_number(second, values[1], 0.05, 50)
