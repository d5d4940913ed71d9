"""The memory and time that a job asks a cluster for."""

import math
from collections.abc import Callable, Iterable
from typing import Any


def resources_for(
    size_mb: Callable[[Iterable[str]], float],
    memory_mb: int,
    minutes: int,
    *,
    memory_per_input: float = 0.0,
    minutes_per_gb: float = 1.0,
) -> dict[str, Callable[..., int | None]]:
    """For `resources:`. A fixed part and one that grows with the input; both double with each retry."""

    def mem_mb(wildcards: Any, input: Any, attempt: int) -> int:
        return math.ceil(memory_mb + memory_per_input * size_mb(input)) * 2 ** (attempt - 1)

    def runtime(wildcards: Any, input: Any, attempt: int) -> int:
        return math.ceil(minutes + minutes_per_gb * size_mb(input) / 1000) * 2 ** (attempt - 1)

    def no_default(wildcards: Any) -> None:
        """The Slurm plugin prefers `mem_mb_per_cpu` to `mem_mb`, so a site's default must not apply."""

    return {"mem_mb": mem_mb, "runtime": runtime, "mem_mb_per_cpu": no_default}
