"""One job: all that a stage is given, and all that it may depend on."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from naipsd.storage.provenance import Provenance

if TYPE_CHECKING:
    from naipsd.settings.config import Config


@dataclass
class Job:
    """A rule with its wildcards filled in."""

    name: str
    rule: str
    wildcards: dict[str, str]
    stage: str  # the module whose `run(job)` does the work
    modules: list[str]  # others that it imports by name
    config: "Config"  # restricted to the declared keys
    facts: dict[str, Any]  # what else it depends on, such as its run's kind or its bin's edges
    inputs: dict[str, list[str]]
    outputs: dict[str, str]
    simulated: bool
    upstream: list["Job"] = field(repr=False)  # the jobs that make its inputs

    # Set when it runs. None of these may change a result.
    threads: int = 1
    chunk_bytes: int = 0
    provenance: Provenance = field(default_factory=Provenance)

    def paths(self, name: str) -> list[Path]:
        return [Path(path) for path in self.inputs[name]]

    def path(self, name: str) -> Path:
        (only,) = self.paths(name)
        return only

    def output(self, name: str) -> Path:
        return Path(self.outputs[name])

    def lineage(self) -> list["Job"]:
        """Every job that this one's results rest on, earliest first, and then itself."""
        found: dict[str, Job] = {}

        def visit(job: Job) -> None:
            if job.name not in found:
                for earlier in job.upstream:
                    visit(earlier)
                found[job.name] = job

        visit(self)
        return list(found.values())
