"""Threads that read frames before they are asked for."""

import itertools
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import TypeVar

from gpuice.system.source import RawFrame, Source

Item = TypeVar("Item")
#: Each holds two frames, and more would outrun any disk.
MOST_THREADS = 8
#: A smaller frame takes less time to decode than to hand from one thread to another.
_FEWEST_ATOMS = 10_000


def raw_frames(
    source: Source, indices: Sequence[int], atoms: int, threads: int
) -> Generator[RawFrame, None, None]:
    """`source.read`, with the frames shared among threads where that pays."""
    threads = min(threads, MOST_THREADS, len(indices))
    if threads < 2 or atoms < _FEWEST_ATOMS or not source.reads_in_threads:
        return source.read(map(int, indices))
    return in_turn([source.read(map(int, indices[k::threads])) for k in range(threads)])


def in_turn(readers: Sequence[Generator[Item, None, None]]) -> Generator[Item, None, None]:
    """An item of each reader in turn, until one ends. Each has a thread, and is two items ahead,
    so that it need not wait for the caller's thread between them.

    A reader's error is raised when its turn comes, so all earlier items are delivered.
    """

    def following(reader: Iterator[Item]) -> Item | None:
        return next(reader, None)

    with ExitStack() as stack:
        for reader in readers:  # closed last, once no thread runs them
            stack.enter_context(closing(reader))
        pools = [stack.enter_context(ThreadPoolExecutor(1)) for _ in readers]
        turns = itertools.cycle(zip(pools, readers, strict=True))
        first = itertools.islice(turns, 2 * len(readers))
        pending = deque(pool.submit(following, reader) for pool, reader in first)
        for pool, reader in turns:
            if (item := pending.popleft().result()) is None:
                return
            pending.append(pool.submit(following, reader))
            yield item
