"""Blocks that stay on a cluster's workers. Only arguments and results travel."""

import logging
import uuid
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from fusion_app.compute import stores
from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import Block, BlockRunner, ByPart, Key, Sums, add_sums
from fusion_app.compute.cluster import Cluster, WorkerLostError
from fusion_app.compute.resources import ClusterError
from fusion_app.compute.stores import Call

Result = TypeVar("Result")

PARCELS_IN_FLIGHT = 4
MAX_LOSSES = 5
"""Of workers, with no progress between them."""

logger = logging.getLogger(__name__)


class Source(Protocol):
    """What a block is loaded from.

    It may have a true `can_travel`, if it only names values in files that the workers see.
    """

    @property
    def n_values(self) -> int: ...

    @property
    def parts(self) -> Collection[Hashable]:
        """The entries of a `ByPart` argument that its block reads."""


Loadable = TypeVar("Loadable", bound=Source)


@dataclass(eq=False)
class _Share:
    """The adjacent blocks that one worker holds. Its first task makes them."""

    worker: str
    token: str
    indices: range
    parts: frozenset[Hashable]
    keeper: Any
    """The future that keeps the store alive."""
    n_losses: int
    is_sent: bool = False
    is_made: bool = False

    def own(self, call: Call) -> Call:
        given = call.arguments
        return Call(
            call.function, [a.only(self.parts) if isinstance(a, ByPart) else a for a in given]
        )


class RemoteBlocks(BlockRunner[Block]):
    """A runner for blocks on workers. `over` gives a runner as `local` does.

    Sources that can travel are loaded by the workers, and others here. Without `load`, they are
    the blocks themselves, and nothing may change them. `megabytes` is the most that all will take.

    A lost worker's blocks are made again on others, as they were after `preparing`. Any other call
    may have left a state in them, so it then raises `WorkerLostError`: set that state, and go on.

    Each worker adds up its own blocks' sums, so totals differ from one machine's in the last bits
    of a float64.
    """

    def __init__(
        self,
        cluster: Cluster,
        local: BlockRunner[Any],
        sources: Sequence[Loadable],
        load: Callable[[Loadable], Block] | None = None,
        megabytes: float = 0.0,
    ) -> None:
        super().__init__([])
        self._cluster, self._local, self._sources = cluster, local, sources
        travel = all(getattr(source, "can_travel", False) for source in sources)
        self._load_there: Callable[[Any], Block] | None = load if travel else None
        self._load_here: Callable[[Any], Block] | None = None if travel else load
        self._is_stateless, self._is_preparing = load is None, False
        self._changes: list[Call] = []
        self._n_streams = 0
        self._sizes = np.array([max(source.n_values, 1) for source in sources], dtype=float)
        self._megabytes = megabytes
        self._shares: list[_Share] = []
        self._shares = self._divide(range(len(sources)), 0)

    def over(self, blocks: Iterable[Result]) -> BlockRunner[Result]:
        return self._local.over(blocks)

    @contextmanager
    def preparing(self) -> Iterator[None]:
        self._is_preparing = True
        try:
            yield
        finally:
            self._is_preparing = False

    def map(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        results = list(self.stream(function, *arguments))
        if self._is_preparing:
            self._changes.append(Call(function, arguments))
        return results

    def sum(self, function: Callable[..., Sums[Key]], *arguments: Any) -> dict[Key, list[Array]]:
        totals: dict[Key, list[Array]] = {}
        call = Call(function, arguments)
        for sums in self._each_share(stores.run, BlockRunner.sum, call, lambda _, sums: [sums]):
            add_sums(totals, sums)
        return totals

    def fold(
        self, consume: Callable[[Result], None], function: Callable[..., Result], *arguments: Any
    ) -> None:
        for result in self.stream(function, *arguments):
            consume(result)

    def stream(self, function: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        """Each block's result in turn. All workers compute at once, and one parcel is held here."""
        n_done, self._n_streams = 0, self._n_streams + 1

        def results(share: _Share, parcel: bytes) -> Iterator[Result]:
            nonlocal n_done
            index = share.indices.start
            while True:
                for result in stores.unpacked(parcel):
                    if (index := index + 1) > n_done:  # A lost worker may have delivered some.
                        n_done = index
                        yield result
                if index == share.indices.stop:
                    return
                parcel = self._result(share, self._submit(share, stores.take))

        call = Call(function, arguments)
        return self._each_share(stores.run_and_keep, self._n_streams, call, results)

    def assign(self, function: Callable[..., None], each: Iterable[Sequence[Any]]) -> None:
        self.fold(_nothing, _nothing)  # Makes any that are new, so that no task comes too early.
        pending: deque[tuple[_Share, Any]] = deque()
        places = ((share, n) for share in self._shares for n in range(len(share.indices)))
        try:
            for (share, position), arguments in zip(places, each, strict=False):
                call = Call(function, arguments)
                pending.append((share, self._submit(share, stores.assign, position, call)))
                if len(pending) > PARCELS_IN_FLIGHT:
                    self._result(*pending.popleft())
            while pending:
                self._result(*pending.popleft())
        except WorkerLostError as error:
            self._replace_all_lost(pending, error)
            raise

    def _each_share(
        self,
        step: Callable[..., Any],
        first: object,
        call: Call,
        results: Callable[[_Share, Any], Iterable[Result]],
    ) -> Iterator[Result]:
        def started(shares: Sequence[_Share]) -> list[tuple[_Share, Any]]:
            self._send([share for share in shares if not share.is_sent])
            return [(share, self._submit(share, step, first, share.own(call))) for share in shares]

        pending = deque(started(self._shares))
        while pending:
            share = pending[0][0]
            try:
                yield from results(share, self._result(*pending.popleft()))
                share.n_losses = 0
            except WorkerLostError as error:
                if not (self._is_stateless or self._is_preparing):
                    self._replace_all_lost(pending, error, share)
                    raise
                pending.extendleft(reversed(started(self._replace(share, error))))

    def _submit(self, share: _Share, step: Callable[..., Any], *arguments: Any) -> Any:
        if share.is_made:
            return self._cluster.submit(step, share.token, *arguments, on=share.worker)
        share.is_made = True
        making = (len(share.indices), self._load_there, list(map(share.own, self._changes)))
        call = (making, step, share.token, *arguments)
        return self._cluster.submit(stores.after_making, *call, on=share.worker)

    def _result(self, share: _Share, future: Any) -> Any:
        return self._cluster.result(future, [share.worker])

    def _send(self, shares: Sequence[_Share]) -> None:
        """A worker that is lost meanwhile is passed over. Its share's next task will find out."""
        pending: deque[tuple[_Share, Any]] = deque()
        lost: set[_Share] = set()

        def finish_one() -> None:
            share, future = pending.popleft()
            try:
                if share not in lost:
                    self._result(share, future)
            except WorkerLostError:
                lost.add(share)

        def post(share: _Share, numbers: Iterator[int], parcel: bytes) -> None:
            call = (stores.receive, share.token, next(numbers), parcel)
            pending.append((share, self._cluster.submit(*call, on=share.worker)))
            if len(pending) > PARCELS_IN_FLIGHT:
                finish_one()

        for share in shares:
            share.is_sent = True
            with suppress(WorkerLostError):
                self._cluster.wait(share.keeper, [share.worker])
                packer = stores.Packer(partial(post, share, count()))
                sources = self._sources[share.indices.start : share.indices.stop]
                if self._load_here is not None:
                    self._local.over(sources).fold(packer.add, self._load_here)
                else:
                    deque(map(packer.add, sources), maxlen=0)
                packer.flush()
        while pending:
            finish_one()

    def _replace_all_lost(
        self, pending: Iterable[tuple[_Share, Any]], error: Exception, known: _Share | None = None
    ) -> None:
        """Once the others have finished, since they must not be changing blocks later on."""
        for share, future in pending:
            with suppress(WorkerLostError):
                self._result(share, future)
        others = [share for share in self._shares if share is not known and share.is_sent]
        checks = [(share, self._submit(share, stores.check)) for share in others]
        if known is not None:
            self._replace(known, error)
        for share, future in checks:
            try:
                self._result(share, future)
            except WorkerLostError as own:
                self._replace(share, own)

    def _replace(self, lost: _Share, error: Exception) -> list[_Share]:
        if lost.n_losses >= MAX_LOSSES:
            raise ClusterError(f"workers keep dying. Last, {error}") from error
        share = self._sizes[lost.indices].sum() / self._sizes.sum()
        logger.warning(f"{share:.0%} of the blocks are made again, since {error}")
        position = self._shares.index(lost)
        del self._shares[position]
        self._shares[position:position] = new = self._divide(lost.indices, lost.n_losses + 1)
        return new

    def _divide(self, indices: range, n_losses: int) -> list[_Share]:
        """Adjacent blocks go together, so that a worker needs few parts of each argument."""
        workers, sizes = self._cluster.workers(), self._sizes[indices]
        if n_losses and (idle := workers.keys() - {share.worker for share in self._shares}):
            workers = {worker: workers[worker] for worker in sorted(idle)}
        middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        ends = np.cumsum([0, *workers.values()]) / sum(workers.values())
        shares = []
        for worker, bounds in zip(workers, pairwise(np.searchsorted(middles, ends)), strict=True):
            if own := indices[slice(*bounds)]:
                held = [own, *(share.indices for share in self._shares if share.worker == worker)]
                part = sum(self._sizes[each].sum() for each in held) / self._sizes.sum()
                store = (token := uuid.uuid4().hex, part * self._megabytes, self._cluster.worker_mb)
                keeper = self._cluster.start(stores.Store, *store, actor=True, workers=[worker])
                parts = frozenset(part for n in own for part in self._sources[n].parts)
                shares.append(_Share(worker, token, own, parts, keeper, n_losses))
        return shares


def _nothing(_: object) -> None:
    pass


class ClusterRunner(BlockRunner[None]):
    """A runner with no blocks yet. Those that can travel go to the workers, and others stay."""

    def __init__(self, cluster: Cluster, local: BlockRunner[Any]) -> None:
        super().__init__([])
        self._cluster, self._local = cluster, local

    def over(self, blocks: Iterable[Result]) -> BlockRunner[Result]:
        items: list[Any] = list(blocks)
        if items and all(getattr(item, "can_travel", False) for item in items):
            return RemoteBlocks(self._cluster, self._local, items)
        return self._local.over(items)
