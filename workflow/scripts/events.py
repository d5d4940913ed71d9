"""Rule events."""

from naipsd.selection.events import build_events
from naipsd.selection.phase import measure_drift
from naipsd.selection.required_channels import channel_uses, require_hits
from naipsd.settings.pulses import Coincidence
from naipsd.settings.setup import Channels
from naipsd.storage.featurefile import hit_counts, open_features
from naipsd.storage.rootfiles import TreeWriter, create, write_record, write_tree
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    channels = Channels.model_construct(**vars(job.config.channels))  # without a beam, the crystal alone
    with open_features(job.paths("features")) as (blocks, records), create(job.output("events")) as file:
        counts = hit_counts(records)
        require_hits(job.wildcards["run"], channels.by_key(), counts)

        period_ns = drift = None
        windows = Coincidence(**vars(job.config.coincidence))  # without a beam the tagger's is not declared
        if job.params["kind"] == "beam":
            period_ns = job.config.beam.period_ns
            drift = measure_drift(blocks, channels, period_ns)
            write_tree(file, "drift", drift.to_table(), "The gamma flash against the beam sync")
        writer = TreeWriter(file, "events", "Crystal events, in time order")
        for table in build_events(blocks, channels, windows, period_ns, drift):
            writer.extend(table)

        hits = channel_uses(channels.by_key(), counts)
        write_record(file, job.provenance.record("events", channels=hits, taggers=sorted(channels.taggers)))
