"""The jobs of an output directory, as the rules describe them, for running one without Snakemake."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from naipsd.core.bundled import SNAKEFILE
from naipsd.core.errors import InputError
from naipsd.workflow import engine, paths
from naipsd.workflow.job import Job
from naipsd.workflow.session import Session


class Jobs:
    """Of the analysis in the snapshot. `targets` are the jobs that a plain run asks for."""

    def __init__(self, session: Session, files: Iterable[str]) -> None:
        self._session, self.analysis = session, session.analysis
        self.targets = [step.name(wildcards) for step, wildcards in filter(None, map(session.maker, files))]

    def __getitem__(self, name: str) -> Job:
        if not (found := self._session.maker(f"{paths.LOGS}/{name}.log")):
            raise InputError(f"this configuration and run sheet have no job {name}")
        return found[0].job(found[1])

    def up_to(self, names: Iterable[str]) -> dict[str, Job]:
        """These and all before them, earliest first."""
        found: dict[str, Job] = {}

        def visit(name: str) -> None:
            if name not in found:
                job = self[name]
                for earlier in job.upstream:
                    visit(earlier)
                found[name] = job

        for name in names:
            visit(name)
        return found


@contextmanager
def jobs_here() -> Iterator[Jobs]:
    if not Path(paths.SNAPSHOT).is_file():
        raise InputError(f"there is no {paths.SNAPSHOT} here; go to the output directory of a run")
    paths.find_writable_cache(Path.cwd())
    with engine.parsed(SNAKEFILE, {paths.SNAPSHOT_KEY: True}) as names:
        yield Jobs(names["session"], names["TARGETS"])
