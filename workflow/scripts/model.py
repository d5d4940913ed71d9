"""Rule model."""

from naipsd.discriminants.protocol import State
from naipsd.model import Model, ModelBin
from naipsd.settings.methods import METHODS
from naipsd.stages.bin_results import bin_results
from naipsd.storage.crystal import read_kev_per_pe, read_response
from naipsd.storage.modelfile import write_model
from naipsd.storage.plainfiles import read_csv
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    config, points = job.config, read_csv(job.path("working_points"))
    pooled: dict[str, State] = {}
    bins = []
    for bin_, trained in bin_results(job):
        waveforms = config.waveforms.model_copy(update={"window_ns": bin_.pulses.window_ns})
        if trained:
            states = {
                name: pooled.setdefault(name, method.state) if METHODS[name].pooled else method.state
                for name, method in trained.items()
            }
            thresholds: dict[str, dict[float, float]] = {name: {} for name in states}
            for row in points:
                if float(row["e_low_kev"]) == bin_.low_kev:
                    thresholds[row["method"]][float(row["target_acceptance"])] = float(row["threshold"])
            bins.append(ModelBin(bin_.low_kev, bin_.high_kev, states, thresholds))
    model = Model(
        job.outputs["model"],
        read_response(job.path("response")),
        read_kev_per_pe(job.path("calibration")),
        config.integration,
        waveforms,
        config.cuts.max_asymmetry,
        bins,
        job.provenance.record("model"),
    )
    write_model(job.output("model"), model)
