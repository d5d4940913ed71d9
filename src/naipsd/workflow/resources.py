"""Memory and run time of a job, from the size of its input, doubling with each retry."""

import math
from collections.abc import Callable
from typing import Any


def needs(
    memory_mb: int, minutes: int, *, memory_per_input: float = 0.0, minutes_per_gb: float = 1.0
) -> dict[str, Callable[..., int]]:
    """A fixed part and one that grows with the input. A job that streams has no `memory_per_input`."""

    def mem_mb(wildcards: Any, input: Any, attempt: int) -> int:
        return math.ceil(memory_mb + memory_per_input * input.size_mb) * 2 ** (attempt - 1)

    def runtime(wildcards: Any, input: Any, attempt: int) -> int:
        return math.ceil(minutes + minutes_per_gb * input.size_mb / 1000) * 2 ** (attempt - 1)

    return {"mem_mb": mem_mb, "runtime": runtime}
