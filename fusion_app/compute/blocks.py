"""Run one function over many blocks of voxels, and add up what it returns."""

import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.disk import Shelvable
from fusion_app.compute.resources import Resources
from fusion_app.compute.threads import thread_pools

Block = TypeVar("Block")
Result = TypeVar("Result")
Key = TypeVar("Key", bound=Hashable)
Sums: TypeAlias = Mapping[Key, Sequence[Array]]
"""Statistics that add up over blocks, array by array, among those with the same key."""


class ByPart(dict[Key, Result]):
    """An argument of which each block reads only some entries. A worker is sent only its own."""

    def only(self, parts: Collection[Hashable]) -> "ByPart[Key, Result]":
        return ByPart({part: value for part, value in self.items() if part in parts})


def add_sums(totals: dict[Key, list[Array]], sums: Sums[Key]) -> None:
    for key, terms in sums.items():
        if key not in totals:
            totals[key] = [np.array(term, dtype=np.float64) for term in terms]
            continue
        for total, term in zip(totals[key], terms, strict=True):
            total += term


def visit(block: object, function: Callable[..., Result], *arguments: Any) -> Result:
    result = function(block, *arguments)
    if isinstance(block, Shelvable):
        block.release()
    return result


class BlockRunner(Generic[Block]):
    """Blocks that keep their own state, and the threads that visit them.

    A function given to a runner takes one block and small arguments, and may change that block
    alone. Results are combined in the blocks' order, so the thread count changes no bit of them.
    """

    def __init__(
        self, blocks: Iterable[Block], pool: ThreadPoolExecutor | None = None, n_helpers: int = 0
    ) -> None:
        self._blocks = list(blocks)
        self._pool = pool
        self._n_helpers = n_helpers

    def over(self, blocks: Iterable[Result]) -> "BlockRunner[Result]":
        """A runner for other blocks, on the same threads."""
        return BlockRunner(blocks, self._pool, self._n_helpers)

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Within it, `map` alone may change the blocks, and lost ones are made again that way."""
        yield

    def derive(self, function: Callable[..., Result], *arguments: Any) -> "BlockRunner[Result]":
        """A runner whose blocks are the function's results."""
        return self.over(self.map(function, *arguments))

    def map(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """The function's result for each block."""
        results: list[Result] = []
        self.fold(results.append, function, *arguments)
        return results

    def sum(self, function: Callable[..., Sums[Key]], *arguments: Any) -> dict[Key, list[Array]]:
        """The function's results, added in float64."""
        totals: dict[Key, list[Array]] = {}
        self.fold(partial(add_sums, totals), function, *arguments)
        return totals

    def assign(self, function: Callable[..., None], each: Iterable[Sequence[Any]]) -> None:
        """Call the function on each block in turn, with that block's own arguments."""
        for block, arguments in zip(self._blocks, each, strict=False):
            visit(block, function, *arguments)

    def fold(
        self, consume: Callable[[Result], None], function: Callable[..., Result], *arguments: Any
    ) -> None:
        """Hand each block's result to `consume`, in order and one at a time, keeping none."""
        lock = threading.Lock()
        unclaimed = list(reversed(range(len(self._blocks))))
        finished: dict[int, Result] = {}
        n_consumed = 0

        def work() -> None:
            nonlocal n_consumed
            try:
                while (index := claim()) is not None:
                    result = visit(self._blocks[index], function, *arguments)
                    with lock:
                        finished[index] = result
                        while n_consumed in finished:
                            consume(finished.pop(n_consumed))
                            n_consumed += 1
            finally:
                unclaimed.clear()  # After an error or an interrupt, the others stop too.

        def claim() -> int | None:
            try:
                return unclaimed.pop()
            except IndexError:
                return None

        n_helpers = min(self._n_helpers, len(self._blocks) - 1)
        helpers = [self._pool.submit(work) for _ in range(n_helpers)] if self._pool else []
        try:
            work()  # The caller works too: waking it for each result would cost a core.
        finally:
            if helpers:
                wait(helpers)
        for helper in helpers:
            helper.result()


@contextmanager
def block_runner(resources: Resources) -> Iterator[BlockRunner[None]]:
    """A runner with no blocks yet. While it is open, BLAS keeps to its caller's thread."""
    n_helpers = resources.n_threads - 1
    limit_blas = partial(thread_pools().limit, limits=1)
    # OpenMP builds of BLAS keep their limit for each thread, so each helper sets it too.
    with limit_blas(), ThreadPoolExecutor(max(n_helpers, 1), initializer=limit_blas) as pool:
        yield BlockRunner([], pool, n_helpers)
