"""One job: all that a script is given, and all that it may depend on."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from naipsd.settings.config import Config
from naipsd.settings.views import Key, plain, restricted
from naipsd.storage.provenance import Provenance

_DESCRIBED = (
    "name",
    "script",
    "imports",
    "code",
    "wildcards",
    "inputs",
    "outputs",
    "params",
    "keys",
    "upstream",
)


@dataclass
class Job:
    """A rule with its wildcards filled in. Paths start at the output directory; the user's are absolute."""

    name: str  # such as cut/LS0
    script: str
    imports: list[str]  # modules that the script imports by name
    code: str  # the digest of the script and of all that it imports
    wildcards: dict[str, str]
    inputs: dict[str, list[str]]
    outputs: dict[str, str]
    params: dict[str, Any]  # those that are not settings, as JSON would hold them
    keys: list[Key]  # of its settings
    upstream: list[str]  # the names of the jobs that make its inputs
    _whole_config: Config

    # Set when the job runs. Neither may change a result.
    threads: int = 1
    provenance: Provenance = field(default_factory=Provenance)

    @cached_property
    def config(self) -> Config:
        """Only the settings that the rule declares."""
        return restricted(self._whole_config, self.keys)

    @property
    def rule(self) -> str:
        return self.name.partition("/")[0]

    @property
    def simulated(self) -> bool:
        return self._whole_config.simulated or self._whole_config.simulation is not None

    @property
    def chunk_bytes(self) -> int:
        return round(1e6 * self._whole_config.performance.chunk_mb)

    def paths(self, name: str) -> list[Path]:
        return [Path(path) for path in self.inputs[name]]

    def path(self, name: str) -> Path:
        (only,) = self.paths(name)
        return only

    def output(self, name: str) -> Path:
        return Path(self.outputs[name])

    def dependence(self) -> dict[str, Any]:
        """All that its results depend on, but for the contents of its input files."""
        return {
            "keys": plain(self.keys),
            "settings": plain(self.config),
            "facts": self.params,
            "inputs": self.inputs,
            "outputs": self.outputs,
            "simulated": self.simulated,
            "code": self.code,
        }

    def description(self) -> dict[str, Any]:
        """The arguments from which another process makes this job again, given the configuration."""
        return {name: getattr(self, name) for name in _DESCRIBED}
