"""Rule draw, for the topic network."""

from naipsd.discriminants.photon import PhotonLikelihood
from naipsd.plots.network_figures import learning_curves, network_times
from naipsd.storage.plainfiles import open_arrays, read_json
from naipsd.workflow.drawing import gallery_of
from naipsd.workflow.job import Job


def run(job: Job) -> None:
    summary = read_json(job.path("summary"), "cnn")
    with gallery_of(job) as gallery:
        if not summary["curves"]:
            gallery.add("learning_curves", "There were too few events to train on.")
            return
        template = None
        if job.paths("photon"):
            with open_arrays(job.path("photon"), "trained") as stored:
                template = PhotonLikelihood.load(stored.group("state")).template
        gallery.add("learning_curves", learning_curves(summary["curves"]))
        gallery.add("network_times", network_times(summary["times"], summary["cell_edges_ns"], template))
