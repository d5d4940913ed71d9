import threading
import time

import pytest

from naipsd.core.threads import map_in_order


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_work_keeps_its_order_its_threads_and_few_items_in_hand(threads):
    taken = []
    used_threads = set()

    def items():
        for item in range(50):
            taken.append(item)
            yield item

    def work(item):
        used_threads.add(threading.get_ident())
        time.sleep(0.03 if item == 0 else 0.001)
        return item

    results = []
    for result in map_in_order(work, items(), threads):
        assert len(taken) - len(results) <= threads
        results.append(result)
    assert results == list(range(50))
    assert min(threads, 2) <= len(used_threads) <= threads
