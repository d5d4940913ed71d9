"""Rule features."""

from collections.abc import Iterator

from naipsd.core.table import Table
from naipsd.selection.hit_features import hit_features
from naipsd.settings.setup import Channels
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal import read_response
from naipsd.storage.featurefile import write_features
from naipsd.storage.hitfile import HitFile
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    config = job.config
    response = read_response(job.path("response"))
    channels = Channels.model_construct(**vars(config.channels))  # without a beam, the crystal alone
    conditions = read_conditions(job.path("conditions"))

    def tables(file: HitFile) -> Iterator[Table]:
        for block in file.blocks:
            hits = file.read(block)
            table = hit_features(hits, channels, config.digitiser, response, config.integration, conditions)
            yield table | {"entry": table["entry"] + block.start}

    with HitFile(job.path("hits")) as file:
        record = job.provenance.record("features", channels=file.record["channels"])
        write_features(job.output("features"), tables(file), record)
