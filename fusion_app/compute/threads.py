"""Independent jobs on threads, such as reading files, and work too small for threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from importlib import import_module
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Given = ParamSpec("Given")
PARSING_RETRIES = 5
SMALL_GRAM = 800


def map_in_order(
    function: Callable[[Item], Result], items: Iterable[Item], n_threads: int
) -> Iterator[Result]:
    """Like `map`, on threads. Only a few results are held ahead of the one that is asked for."""
    if n_threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def parsing_safely(read: Callable[Given, Result]) -> Callable[Given, Result]:
    """For a reader of .npy headers. Python 3.11's parser can fail if two threads are in it."""

    @wraps(read)
    def retrying(*arguments: Given.args, **keywords: Given.kwargs) -> Result:
        for _ in range(PARSING_RETRIES):
            try:
                return read(*arguments, **keywords)
            except SystemError as error:
                if "AST constructor" not in str(error):
                    raise
        return read(*arguments, **keywords)

    return retrying


@cache
def thread_pools() -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done once."""
    import_module("scipy.linalg")  # It brings a BLAS of its own, which must be among those found.
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many tiny products, which threads slow down greatly on a busy machine."""
    with thread_pools().limit(limits=1, user_api="blas"):
        yield


def blas_for_gram(size: int) -> AbstractContextManager[None]:
    """For forming or decomposing a (size, size) matrix of products.

    BLAS's threads meet after every few hundred terms. With a small matrix they have little to do in
    between, and beside another job each meeting waits for the system's scheduler.
    """
    return one_blas_thread() if size <= SMALL_GRAM else nullcontext()
