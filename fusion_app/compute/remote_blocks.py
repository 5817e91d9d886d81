"""Blocks that stay on a cluster's workers. Only arguments and results travel."""

import threading
import uuid
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import (
    Block,
    BlockRunner,
    ByPart,
    Key,
    Sums,
    add_sums,
    block_runner,
    visit,
)
from fusion_app.compute.cluster import Cluster, WorkerLostError, worker_resources
from fusion_app.compute.disk import Shelf, Shelvable
from fusion_app.compute.resources import available_memory_mb

Result = TypeVar("Result")

BLOCKS_IN_FLIGHT, RESULTS_AT_ONCE = 4, 32
SHARE_OF_MEMORY = 0.4
"""Above this part of a worker's memory, its blocks stream from its own scratch folder."""


class Source(Protocol):
    """What a block is loaded from."""

    @property
    def n_values(self) -> int: ...

    @property
    def parts(self) -> Collection[Hashable]:
        """The entries of a `ByPart` argument that its block reads."""


Loadable = TypeVar("Loadable", bound=Source)


class _Store:
    """A worker's blocks. As an actor's state, Dask never moves it, and frees it with its client."""

    def __init__(self, token: str) -> None:
        self.blocks: dict[int, Any] = {}
        self.lock = threading.Lock()
        self.shelf: Shelf | None = None
        _stores[token] = self


_stores: WeakValueDictionary[str, _Store] = WeakValueDictionary()


@contextmanager
def _opened(token: str, wanted: range) -> Iterator[tuple[_Store, list[Any]]]:
    store = _stores.get(token)
    if store is None or not all(index in store.blocks for index in wanted):
        raise WorkerLostError("a worker was restarted.")
    with store.lock:
        yield store, [store.blocks[index] for index in wanted]


def _load(token: str, index: int, block: Any, total_mb: float, default_mb: int | None) -> None:
    resources = worker_resources(default_mb or available_memory_mb())
    with _opened(token, range(0)) as (store, _):
        if isinstance(block, Shelvable) and total_mb > SHARE_OF_MEMORY * resources.mem_mb:
            store.shelf = store.shelf or Shelf(resources.work_dir)
            block.shelve(store.shelf)
        store.blocks[index] = block


def _assign(token: str, index: int, function: Callable[..., None], *arguments: Any) -> None:
    with _opened(token, range(index, index + 1)) as (_, (block,)):
        visit(block, function, *arguments)


def _run(token: str, wanted: range, method: Callable[..., Result], *call: Any) -> Result:
    with _opened(token, wanted) as (_, blocks), block_runner(worker_resources(0)) as runner:
        return method(runner.over(blocks), *call)


@dataclass(frozen=True)
class _Share:
    """The adjacent blocks that one worker holds."""

    worker: str
    token: str
    indices: range
    parts: frozenset[Hashable]
    keeper: Any
    """The future that keeps the store alive."""


class RemoteBlocks(BlockRunner[Block]):
    """A runner for blocks on workers; see `spread`. `over` still gives a runner on this machine.

    Each worker adds up its own blocks' sums, so totals differ from one machine's in the last bits
    of a float64. Any call raises `WorkerLostError` once a worker that holds blocks has gone.
    """

    def __init__(self, cluster: Cluster, shares: Sequence[_Share], local: BlockRunner[Any]) -> None:
        super().__init__([])
        self._cluster, self._shares, self._local = cluster, shares, local
        self._workers = [share.worker for share in shares]

    def over(self, blocks: Iterable[Result]) -> BlockRunner[Result]:
        return self._local.over(blocks)

    def _submit(self, share: _Share, wanted: range, *call: Any) -> Any:
        own = [each.only(share.parts) if isinstance(each, ByPart) else each for each in call]
        return self._cluster.submit(_run, share.token, wanted, *own, on=share.worker)

    def _results(self, futures: Iterable[Any], ahead: int) -> Iterator[Any]:
        pending: deque[Any] = deque()
        for future in futures:
            pending.append(future)
            if len(pending) > ahead:
                yield self._cluster.result(pending.popleft(), self._workers)
        while pending:
            yield self._cluster.result(pending.popleft(), self._workers)

    def _on_each_worker(self, *call: Any) -> Iterator[Any]:
        futures = (self._submit(share, share.indices, *call) for share in self._shares)
        return self._results(futures, len(self._shares))

    def map(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        by_worker = self._on_each_worker(BlockRunner.map, function, *arguments)
        return [result for results in by_worker for result in results]

    def sum(self, function: Callable[..., Sums[Key]], *arguments: Any) -> dict[Key, list[Array]]:
        totals: dict[Key, list[Array]] = {}
        for sums in self._on_each_worker(BlockRunner.sum, function, *arguments):
            add_sums(totals, sums)
        return totals

    def fold(
        self, consume: Callable[[Result], None], function: Callable[..., Result], *arguments: Any
    ) -> None:
        futures = (
            self._submit(
                share, share.indices[n : n + RESULTS_AT_ONCE], BlockRunner.map, function, *arguments
            )
            for share in self._shares
            for n in range(0, len(share.indices), RESULTS_AT_ONCE)
        )
        for results in self._results(futures, BLOCKS_IN_FLIGHT * len(self._shares)):
            for result in results:
                consume(result)

    def assign(self, function: Callable[..., None], each: Iterable[Sequence[Any]]) -> None:
        places = ((share, index) for share in self._shares for index in share.indices)
        futures = (
            self._cluster.submit(_assign, share.token, index, function, *own, on=share.worker)
            for (share, index), own in zip(places, each, strict=False)
        )
        deque(self._results(futures, BLOCKS_IN_FLIGHT), maxlen=0)


def _divide(cluster: Cluster, sources: Sequence[Source]) -> list[_Share]:
    """Adjacent blocks go together, so that a worker needs few parts of each argument."""
    workers = cluster.workers()
    sizes = np.array([source.n_values for source in sources], dtype=float)
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    bounds = np.searchsorted(middles, np.cumsum([0, *workers.values()]) / sum(workers.values()))
    shares = []
    for worker, (start, stop) in zip(workers, pairwise(bounds.tolist()), strict=True):
        if start < stop:
            token = uuid.uuid4().hex
            parts = frozenset(part for source in sources[start:stop] for part in source.parts)
            keeper = cluster.start(_Store, token, actor=True, workers=[worker])
            shares.append(_Share(worker, token, range(start, stop), parts, keeper))
    return shares


def spread(
    cluster: Cluster,
    megabytes: float,
    local: BlockRunner[Any],
    sources: Sequence[Loadable],
    load: Callable[[Loadable], Block],
) -> RemoteBlocks[Block]:
    """Load the blocks here, a few at a time, and send each to its worker once.

    `megabytes` is the most that they will take in all. Workers need none of this machine's files.
    """
    shares = _divide(cluster, sources)
    workers = [share.worker for share in shares]
    for share in shares:
        cluster.wait(share.keeper, workers)
    each_value = megabytes / sum(source.n_values for source in sources)
    sizes = {s.token: each_value * sum(sources[n].n_values for n in s.indices) for s in shares}
    places = ((share, index) for share in shares for index in share.indices)
    pending: deque[Any] = deque()

    def send(block: Block) -> None:
        share, index = next(places)
        call = (share.token, index, block, sizes[share.token], cluster.worker_mb)
        pending.append(cluster.submit(_load, *call, on=share.worker))
        if len(pending) > BLOCKS_IN_FLIGHT:
            cluster.result(pending.popleft(), workers)

    local.over(sources).fold(send, load)
    for future in pending:
        cluster.result(future, workers)
    return RemoteBlocks(cluster, shares, local)
