"""What Snakemake was asked to do. This module alone reads its `workflow` object, and it changes nothing."""

from pathlib import Path
from typing import Any

RERUN_TRIGGERS = frozenset({"params", "input", "code"})  # those of --rerun-triggers that a record can tell


class Invocation:
    """One call of Snakemake, with the flags that it was given directly or through a profile."""

    def __init__(self, workflow: Any) -> None:
        self.workflow = workflow
        self.configfiles = [Path(path) for path in workflow.configfiles]
        self.overrides: dict[str, Any] = dict(workflow.config_settings.config)  # from --config
        self.called_from = Path(workflow.rundir)
        self.main_snakefile = str(workflow.main_snakefile)
        self.is_cluster_job: bool = not workflow.is_main_process  # which reads the Snakefile again
        self.storage_prefix = Path(workflow.storage_settings.default_storage_prefix or "")

    # Snakemake knows the following only once it has read the Snakefile.

    @property
    def runs_jobs(self) -> bool:
        """False for --dry-run, and for --dag, --report and the like."""
        return self.workflow.executor_plugin is not None and not self.workflow.dryrun

    @property
    def only_touches(self) -> bool:
        return bool(self.workflow.touch)

    @property
    def uses_cluster(self) -> bool:
        return bool(self.workflow.non_local_exec)

    @property
    def ignored_triggers(self) -> frozenset[str]:
        """The kinds of change that --rerun-triggers says to ignore."""
        return RERUN_TRIGGERS - {trigger.name.lower() for trigger in self.workflow.rerun_triggers}

    @property
    def until(self) -> set[str]:
        return set(self.workflow.dag_settings.until)
