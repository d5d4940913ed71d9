"""The set of jobs, and how one is added to it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from naipsd.settings.config import Analysis, Config
from naipsd.settings.views import restricted
from naipsd.workflow.job import Job
from naipsd.workflow.paths import OUTPUTS, job_name


class Plan:
    """Every job of an analysis. It follows from the configuration and the raw files' sizes alone."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.jobs: dict[str, Job] = {}
        self.targets: list[str] = []  # what a plain run makes
        self._makers: dict[str, Job] = {}
        self._groups: dict[str, list[Job]] = defaultdict(list)

    def add(
        self,
        rule: str,
        wildcards: Mapping[str, str] | None = None,
        *,
        inputs: Mapping[str, Iterable[str]],
        settings: Iterable[str] = (),
        facts: Mapping[str, Any] | None = None,
        stage: str | None = None,
        modules: Iterable[str] = (),
        config: Config | None = None,
    ) -> Job:
        """`settings` are the dotted keys that the job uses; it can read no others."""
        wildcards = dict(wildcards or {})
        whole = self.analysis.config
        paths = {name: list(files) for name, files in inputs.items()}
        makers = [self._makers[path] for files in paths.values() for path in files if path in self._makers]
        job = Job(
            name=job_name(rule, wildcards),
            rule=rule,
            wildcards=wildcards,
            stage=f"naipsd.stages.{stage or rule}",
            modules=list(modules),
            config=restricted(config or whole, settings),
            facts=dict(facts or {}),
            inputs=paths,
            outputs={name: path.format(**wildcards) for name, path in OUTPUTS[rule].items()},
            simulated=whole.simulated or whole.simulation is not None,
            upstream=list({maker.name: maker for maker in makers}.values()),
        )
        self.jobs[job.name] = job
        self._makers |= dict.fromkeys(job.outputs.values(), job)
        for group in [rule, *(f"{rule}/{value}" for value in list(wildcards.values())[:1])]:
            self._groups[group].append(job)
        return job

    def files(self, rule: str, output: str | None = None, of: str | None = None) -> list[str]:
        """One output, or all, of a rule's planned jobs; `of` narrows them to one run, bin or method."""
        jobs = self._groups[f"{rule}/{of}" if of else rule]
        return [path for job in jobs for name, path in job.outputs.items() if output in (None, name)]

    @property
    def is_small(self) -> bool:
        """Whether light steps would wait longer in a queue than they take."""
        raw_bytes = sum(run.size_bytes for run in self.analysis.runs)
        return raw_bytes < 1e6 * self.analysis.config.performance.local_below_mb
