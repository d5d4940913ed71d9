"""Work on a stream of chunks with several threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 8  # a choice: one thread reads for all, so more would mostly wait and hold memory


def map_in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like `map`, but on several threads. Only the caller's thread takes items from `items`.

    The caller waits whenever there are as many items in hand as `threads`. That bounds the memory, and no
    more than `threads` threads are ever busy, the caller's included.
    """
    threads = min(threads, _MAX_THREADS)
    if threads <= 1:
        yield from map(work, items)
        return
    in_hand: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            in_hand.append(pool.submit(work, item))
            if len(in_hand) == threads:
                yield in_hand.popleft().result()
        while in_hand:
            yield in_hand.popleft().result()
