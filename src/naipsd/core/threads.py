"""Work on a stream of chunks with several threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 8  # more would only hold memory, waiting for the one that reads
_QUEUED_PER_WORKER = 3  # enough to last while the reading thread takes its own turn


def map_in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """`map` on this many threads, with few items in hand. The caller's is one, and alone draws the items."""
    workers = min(threads, _MAX_THREADS) - 1
    if workers < 1:
        yield from map(work, items)
        return
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            if sum(not future.done() for future in waiting) < _QUEUED_PER_WORKER * workers:
                waiting.append(pool.submit(work, item))
            else:
                waiting.append(Future())
                waiting[-1].set_result(work(item))
            while waiting and (waiting[0].done() or len(waiting) > _QUEUED_PER_WORKER * (workers + 1)):
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
