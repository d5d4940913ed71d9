"""One job: all that a script is given, and all that it may depend on."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from naipsd.settings.config import Config
from naipsd.settings.views import Key, plain, restricted
from naipsd.storage.provenance import Provenance


@dataclass
class Job:
    """A rule with its wildcards filled in. Paths start at the output directory."""

    name: str  # such as cut/LS0: the path of its log
    script: str
    code: str  # the digest of the script and of all that it imports
    libraries: list[str]  # what the warm server loads for it
    wildcards: dict[str, str]
    inputs: dict[str, list[str]]
    outputs: dict[str, str]
    params: dict[str, Any]  # those that are not settings, as JSON would hold them
    keys: list[Key]  # of its settings
    upstream: list[str]  # the jobs that make its inputs
    _whole: Config

    # None of these may change a result.
    latency_wait_s: float = 0
    threads: int = 1
    provenance: Provenance = field(default_factory=Provenance)

    @cached_property
    def config(self) -> Config:
        """Only the settings that the rule declares."""
        return restricted(self._whole, self.keys)

    @property
    def rule(self) -> str:
        return self.name.partition("/")[0]

    @property
    def simulated(self) -> bool:
        return self._whole.simulated or self._whole.simulation is not None

    @property
    def chunk_bytes(self) -> int:
        return round(1e6 * self._whole.performance.chunk_mb)

    def paths(self, name: str) -> list[Path]:
        return [Path(path) for path in self.inputs[name]]

    def path(self, name: str) -> Path:
        (only,) = self.paths(name)
        return only

    def output(self, name: str) -> Path:
        return Path(self.outputs[name])

    def dependence(self) -> dict[str, Any]:
        """All that its results depend on, but for the contents of its input files."""
        declared = {"keys": self.keys, "settings": self.config, "facts": self.params, "inputs": self.inputs}
        return plain(declared | {"outputs": self.outputs, "simulated": self.simulated, "code": self.code})

    def write(self, path: Path) -> None:
        stored = {name: value for name, value in vars(self).items() if name not in ("config", "provenance")}
        path.parent.mkdir(
            parents=True, exist_ok=True
        )  # no atomic write: the scheduler would wait for the disk
        path.write_text(json.dumps(stored | {"_whole": self._whole.model_dump(mode="json")}))

    @classmethod
    def read(cls, path: Path) -> "Job":
        stored = json.loads(path.read_bytes())
        return cls(**stored | {"_whole": Config.model_validate(stored["_whole"])})
