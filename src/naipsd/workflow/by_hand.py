"""The jobs of an output directory, as the rules describe them, for running one without Snakemake."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from snakemake.api import SnakemakeApi
from snakemake.settings.types import ConfigSettings, OutputSettings, Quietness, ResourceSettings

from naipsd.core.bundled import SNAKEFILE
from naipsd.core.errors import InputError
from naipsd.workflow import paths
from naipsd.workflow.configuration import SNAPSHOT_KEY
from naipsd.workflow.session import Session, finish


@contextmanager
def session_here() -> Iterator[Session]:
    """Of the analysis that last ran in the working directory. Snakemake only reads the Snakefile."""
    if not Path(paths.SNAPSHOT).is_file():
        raise InputError(f"there is no {paths.SNAPSHOT} here; go to the output directory of a run")
    paths.find_writable_cache(Path.cwd())
    try:
        with SnakemakeApi(OutputSettings(quiet={Quietness.ALL})) as snakemake:
            config = ConfigSettings(config={SNAPSHOT_KEY: True})
            snakemake.workflow(ResourceSettings(cores=1), config, snakefile=SNAKEFILE).dag()
            yield Session.all[0]
    finally:
        finish()
