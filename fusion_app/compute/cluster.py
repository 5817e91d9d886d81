"""A connection to a Dask cluster, and independent jobs on its workers."""

import json
import logging
import os
import pickle
import re
import signal
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, TypeVar

import fusion_app
from fusion_app.compute.resources import ClusterError, Resources, SchedulerError, ScratchError

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS, WORKER_PATIENCE_SECONDS, POLL_SECONDS, FETCH_SECONDS = 10.0, 1800.0, 0.5, 20.0
CHECK_SECONDS = 2.0
"""Between looks at whether a task's worker is still there. Most tasks are done by then."""
LOOPBACK = "127.0.0.1"
LOCAL_CONFIG = {
    # Dask would give up on a worker that is starting again 15 s after an earlier death.
    "distributed.deploy.lost-worker-timeout": "30d",
    # These feed a dashboard, which there is not, and would take a twentieth of a core.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.worker.profile.enabled": False,
    "distributed.client.scheduler-info-interval": "1h",
    # No result is ever held twice.
    "distributed.scheduler.active-memory-manager.start": False,
}

logger = logging.getLogger(__name__)
_open: dict[str, "Cluster"] = {}
_one_job_at_a_time = threading.Lock()


class WorkerLostError(ClusterError):
    """A worker has gone, and with it whatever only it held."""


class Cluster:
    """Runs top-level functions on workers, and counts the bytes that go each way.

    `worker_mb` stands in for the memory of workers that have no limit of their own.
    """

    def __init__(self, client: Any, worker_mb: int | None = None) -> None:
        self.client = client
        self.worker_mb = worker_mb
        self.bytes_sent = self.bytes_received = 0
        self._marker: Path | None = None
        self._sees: dict[str, bool] = {}

    def _present(self) -> dict[str, int]:
        try:
            return dict(self.client.nthreads())
        except Exception as error:  # A closed client fails in many ways.
            raise ClusterError("the connection to the scheduler was lost.") from error

    def _usable(self) -> dict[str, int]:
        present = self._present()
        if self._marker is None:
            return present
        for worker in present.keys() - self._sees.keys():
            with suppress(WorkerLostError):
                self._sees[worker] = self.result(
                    self.submit(_sees, self._marker, on=worker), [worker]
                )
        return {worker: count for worker, count in present.items() if self._sees.get(worker)}

    @contextmanager
    def sharing(self, folder: Path) -> Iterator[bool]:
        """Whether all workers can read and write there. If so, later ones work only if they can."""
        self.workers()
        (marker := folder / uuid.uuid4().hex).touch()
        self._marker, self._sees = marker, {}
        try:
            self._usable()
            if not all(self._sees.values()):
                self._marker = None
            yield self._marker is not None
        finally:
            self._marker = None

    def workers(self) -> dict[str, int]:
        """Each worker's address and threads, once there is at least one."""
        deadline = time.monotonic() + WORKER_PATIENCE_SECONDS
        if not (present := self._usable()):
            seeing = " that sees the work folder" * (self._marker is not None)
            logger.info(f"Waiting for a worker{seeing} to join the cluster.")
        while not present:
            if time.monotonic() > deadline:
                raise ClusterError(f"no worker came in {WORKER_PATIENCE_SECONDS / 60:g} minutes.")
            time.sleep(POLL_SECONDS)
            present = self._usable()
        return dict(sorted(present.items()))

    def check_versions(self) -> None:
        self.workers()
        for worker, version in self.client.run(_version, on_error="return").items():
            if version != fusion_app.__version__ and not isinstance(version, OSError):
                has = f"version {version}" if isinstance(version, str) else f"none ({version!r})"
                raise SchedulerError(
                    f"this is fusion-app {fusion_app.__version__}, and the worker {worker} has "
                    f"{has}. Start the scheduler and the workers in this environment."
                )

    def submit(self, function: Callable[..., Any], *arguments: Any, on: str | None = None) -> Any:
        """Pickled here, so that Dask does not search the arguments for tasks."""
        call = pickle.dumps((function, arguments), protocol=pickle.HIGHEST_PROTOCOL)
        self.bytes_sent += len(call)
        return self.start(_answer, call, workers=on and [on])

    def start(self, *call: Any, **options: Any) -> Any:
        try:
            return self.client.submit(*call, pure=False, **options)
        except Exception as error:
            self._present()
            raise ClusterError(f"the scheduler took no more work ({error}).") from error

    def wait(self, future: Any, needing: Collection[str] = ()) -> None:
        """Dask would wait for ever for a task that is tied to a dead worker."""
        while not future.done():
            try:
                future.exception(timeout=CHECK_SECONDS)
            except TimeoutError:
                self._require(needing)
        if future.cancelled():
            self._require(needing)
            raise ClusterError("the scheduler cancelled the work.")

    def _require(self, needed: Collection[str]) -> None:
        if gone := set(needed) - set(self._present() if needed else self.workers()):
            raise WorkerLostError(f"the worker {min(gone)} was lost.")

    def result(self, future: Any, needing: Collection[str] = ()) -> Any:
        """What a submitted function returned. Its errors are raised here."""
        from distributed import KilledWorker

        seconds = FETCH_SECONDS
        while True:
            self.wait(future, needing)
            try:
                answer = future.result(timeout=seconds)
            except TimeoutError:  # The answer is large, or its worker has just died.
                if future.status == "error":
                    raise
                seconds *= 2
            except KilledWorker as error:
                raise WorkerLostError("every worker that took the job died.") from error
            except CancelledError as error:
                raise ClusterError("the connection to the scheduler was lost.") from error
            else:
                self.bytes_received += len(answer)
                return pickle.loads(answer)

    def jobs(
        self, function: Callable[[Item, Resources], Result], items: Iterable[Item], own: Resources
    ) -> Iterator[Result | WorkerLostError]:
        """Like `map`, with the worker's resources as a second argument.

        A job whose worker dies is run again elsewhere. One that keeps killing them gives an error.
        """
        own = replace(own, mem_mb=self.worker_mb or own.mem_mb, scheduler=None)
        pending = deque(self.submit(_job, function, item, own) for item in items)
        while pending:
            try:
                yield self.result(pending.popleft())
            except WorkerLostError as error:
                yield error


def _version() -> str:
    return fusion_app.__version__


def _sees(marker: Path) -> bool:
    return os.access(marker, os.R_OK | os.W_OK)


def _answer(call: bytes) -> bytes:
    function, arguments = pickle.loads(call)
    return pickle.dumps(function(*arguments), protocol=pickle.HIGHEST_PROTOCOL)


def worker_resources(default_mb: int) -> Resources:
    """Those of the worker that calls this."""
    from distributed import get_worker

    worker = get_worker()
    mem_mb = (worker.memory_manager.memory_limit or 0) // 2**20 or default_mb
    return Resources(worker.state.nthreads, mem_mb, Path(worker.local_directory))


def _job(function: Callable[[Item, Resources], Result], item: Item, given: Resources) -> Result:
    """Warnings and BLAS limits belong to the whole process, so a job has all its threads."""
    own = worker_resources(given.mem_mb)
    if not (app_logger := logging.getLogger(fusion_app.__name__)).handlers:
        app_logger.addHandler(logging.NullHandler())  # The caller says what the job noticed.
    with _one_job_at_a_time:
        return function(item, replace(given, n_threads=own.n_threads, mem_mb=own.mem_mb))


def _address(scheduler: str) -> str:
    path = Path(scheduler)
    if re.fullmatch(r"(\w+://.+|[^/]+:\d+)", scheduler) and not path.exists():
        return scheduler
    try:
        return str(json.loads(path.read_text())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise SchedulerError(
            f'"{scheduler}" is neither an address such as tcp://node1:8786, nor "local", nor a '
            "readable file that a scheduler wrote."
        ) from error


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal, and a starting worker would print a traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Started later, the tracker would lift the mask. It would also warn of a forced exit.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local_cluster(resources: Resources, stack: ExitStack) -> Cluster:
    from distributed import Client, LocalCluster

    try:
        if resources.work_dir is not None:
            resources.work_dir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ScratchError(error.errno, error.strerror, str(resources.work_dir)) from error
    with _deaf_children():
        local = LocalCluster(
            n_workers=resources.n_threads,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
            scheduler_sync_interval="1h",
            memory_limit=0,
            local_directory=resources.work_dir and str(resources.work_dir / "dask"),
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(local)
    client = Client(local, set_as_default=False, direct_to_workers=True)
    return Cluster(stack.enter_context(client), resources.mem_mb // (resources.n_threads + 1))


def _remote_cluster(scheduler: str, stack: ExitStack) -> Cluster:
    from distributed import Client

    address = _address(scheduler)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SchedulerError(
            f"no Dask scheduler answers at {address} ({error}). Check that it runs, and that "
            "this machine can reach it."
        ) from error
    return Cluster(stack.enter_context(client))


@contextmanager
def connect(resources: Resources) -> Iterator[Cluster | None]:
    """The cluster that `resources.scheduler` names, if any. Nested uses share one connection."""
    scheduler = resources.scheduler
    if scheduler is None or scheduler in _open:
        yield _open.get(scheduler or "")
        return
    try:
        import dask
        import distributed  # noqa: F401
    except ImportError as error:
        raise SchedulerError(
            'Dask is not installed. In the source folder, run: pip install ".[dask]"'
        ) from error
    with ExitStack() as stack:
        # Blocks and arguments travel inside their tasks.
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        )
        if scheduler == "local":
            stack.enter_context(dask.config.set(LOCAL_CONFIG))
            cluster = _local_cluster(resources, stack)
        else:
            cluster = _remote_cluster(scheduler, stack)
        cluster.check_versions()
        _open[scheduler] = cluster
        stack.callback(_open.pop, scheduler)
        yield cluster
