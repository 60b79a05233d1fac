"""The ring search in plain Python, for installs without the kernels. A node is (atom, shift)."""

import functools
import itertools
from array import array
from collections.abc import Iterator
from typing import Any, TypeAlias

Node: TypeAlias = tuple[int, int]
_COST_OF_A_NODE = 64


class _Exhausted(Exception):
    pass


class Searcher:
    def __init__(
        self,
        starts: Any,
        partners: Any,
        shifts: Any,
        ranks: Any,
        search: str,
        max_size: int,
        budget: int,
    ) -> None:
        self._starts, self._ranks = starts.tolist(), ranks.tolist()
        self._bonds = list(zip(partners.tolist(), shifts.tolist(), strict=True))
        self._search, self._max_size, self._budget = search, max_size, budget
        self._left = self._missed = 0
        self._links = functools.lru_cache(1 << 16)(self._neighbors)

    def run(self, roots: Any) -> tuple[Any, ...]:
        """Returns what the kernel does."""
        sizes, atoms, shifts, self._missed = array("i"), array("i"), array("q"), 0
        method = {"all": self._all, "primitive": self._primitive}.get(self._search, self._shortest)
        for root in roots.tolist():
            self._left = self._budget
            try:
                for ring in method((root, 0)):
                    self._spend(_COST_OF_A_NODE * len(ring))
                    sizes.append(len(ring))
                    atoms.extend(atom for atom, _ in ring)
                    shifts.extend(shift for _, shift in ring)
            except _Exhausted:
                return sizes, atoms, shifts, self._missed, root
        return sizes, atoms, shifts, self._missed, -1

    def _spend(self, steps: int) -> None:
        self._left -= steps
        if self._left < 0:
            raise _Exhausted

    def _neighbors(self, node: Node) -> list[Node]:
        bonds = self._bonds[self._starts[node[0]] : self._starts[node[0] + 1]]
        return [(partner, node[1] + shift) for partner, shift in bonds]

    def _above(self, node: Node, root: Node) -> bool:
        return (self._ranks[node[0]], node[1]) > (self._ranks[root[0]], 0)

    def _layers(self, centre: Node, depths: dict[Node, int], most: int) -> Iterator[list[Node]]:
        """The nodes at depth 1, 2, ..., entered into `depths`. Those in it already are barred."""
        depths[centre], layer = 0, [centre]
        for depth in range(1, most + 1):
            layer = list({v: None for u in layer for v in self._links(u) if v not in depths})
            depths.update(dict.fromkeys(layer, depth))
            self._spend(_COST_OF_A_NODE * len(layer))
            yield layer

    def _all(self, root: Node) -> Iterator[list[Node]]:
        """Walks on while the way back still fits."""
        depths: dict[Node, int] = {}
        layers = self._layers(root, depths, self._max_size // 2)
        free = {node for layer in layers for node in layer if self._above(node, root)}

        def walk(path: list[Node]) -> Iterator[list[Node]]:
            if len(path) > 2 and depths[path[-1]] == 1 and path[1] < path[-1]:
                yield path
            self._spend(len(self._links(path[-1])))
            for v in self._links(path[-1]):
                if v in free and len(path) + depths[v] <= self._max_size and v not in path:
                    yield from walk([*path, v])

        return walk([root])

    def _shortest(self, root: Node) -> Iterator[list[Node]]:
        """King: the shortest paths between each two neighbours. Guttman: to the nearest other."""
        king, shortest = self._search == "king", {}
        ends = [node for node in self._links(root) if len(self._links(node)) > 1]
        for i, start in enumerate(ends if len(ends) > 1 else ()):
            depths, open_ = {root: -2}, ends[i + 1 :] if king else ends[:i] + ends[i + 1 :]
            for depth, _ in enumerate(
                self._layers(start, depths, (self._max_size - 2) * bool(open_)), 1
            ):
                for end in [end for end in open_ if end in depths]:
                    open_.remove(end)
                    shortest[start] = depth
                    if king or end > start or shortest[end] < depth:  # else it came from that end
                        yield from ([root, *path] for path in self._paths(end, depths))
                if not open_ or (not king and start in shortest):
                    break
            self._missed += len(open_) if king else start not in shortest

    def _paths(self, end: Node, depths: dict[Node, int]) -> Iterator[list[Node]]:
        if depths[end] == 0:
            yield [end]
        for v in self._links(end):
            if depths.get(v) == depths[end] - 1:
                yield from ([*path, end] for path in self._paths(v, depths))

    def _primitive(self, root: Node) -> Iterator[list[Node]]:
        """A ring without a shortcut is two shortest paths from the root to its far node or bond.

        Both are followed back at once, so that a shortcut ends the attempt early.
        """
        depths: dict[Node, int] = {}
        # Of each node that a shortest path above the root reaches: its parents on such paths.
        parents: dict[Node, list[Node]] = {root: []}
        for depth, layer in enumerate(self._layers(root, depths, self._max_size // 2), 1):
            living = 0
            for u in layer:
                before = [v for v in self._links(u) if v in parents and depths[v] < depth]
                if before and self._above(u, root):
                    parents[u], living = before, living + 1
            if not living:
                break
        nearer = functools.cache(self._nearer)

        def descend(size: int, path: list[Node]) -> Iterator[list[Node]]:
            half = size // 2
            if len(path) == size - 1:
                through_root = zip(path, path[half + 1 :], strict=False) if size % 2 else ()
                if not any(nearer(a, b, half) for a, b in through_root):
                    yield [root, *path]
                return
            path = path[::-1]  # the arms take turns
            span = min(len(path), half)
            for v in parents[path[-1]]:
                self._spend(4)
                if not nearer(v, path[-span], span):
                    yield from descend(size, [*path, v])

        for u, before in itertools.islice(parents.items(), 1, None):
            for a, b in itertools.combinations(before, 2):
                if not nearer(a, b, 2):
                    yield from descend(2 * depths[u], [a, u, b])
            for v in self._links(u) if 2 * depths[u] < self._max_size else ():
                if v > u and v in parents and depths[v] == depths[u]:
                    yield from descend(2 * depths[u] + 1, [u, v])

    def _nearer(self, a: Node, b: Node, length: int) -> bool:
        """Whether fewer than `length` bonds join two nodes."""
        fronts = [{a}, {b}]
        for _ in range(length - 1):
            if not fronts[0].isdisjoint(fronts[1]):
                break
            fronts.sort(key=len)
            self._spend(4 * len(fronts[0]))
            fronts[0] = fronts[0].union(*map(self._links, fronts[0]))
        return not fronts[0].isdisjoint(fronts[1])
