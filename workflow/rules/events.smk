from naipsd.settings.setup import TraceChannel

# A tagger's angle and distance matter only to its cut.
BEAM_CHANNELS = [
    "channels.beam_sync",
    "channels.phase_monitor",
    *(f"channels.taggers.*.{key}" for key in TraceChannel.model_fields),
]


rule features:
    """Baseline, arrival and charges of every hit."""
    input:
        hits="results/hits/{run}/part{part}.root",
        response="results/photoelectron.json",
        conditions="results/conditions/{run}.json",
        records=records("features"),
    output:
        features="work/features/{run}/part{part}.root",
        record="results/provenance/features/{run}/{part}.json",
    log:
        "logs/features/{run}/{part}.log",
    wildcard_constraints:
        run="[^/]+",
        part=r"\d+",
    resources:
        **needs(1000, 10),
    params:
        script="features.py",
        settings=settings(*CRYSTAL, *CRYSTAL_INTEGRATION),
        with_beam=settings(*BEAM_CHANNELS, "integration", when=is_beam),
        command=command("features"),
    shell:
        RUN_SCRIPT


rule events:
    """Coincidences, and times against the beam with the drift taken out."""
    input:
        features=lambda wildcards: [
            f"work/features/{wildcards.run}/part{part}.root" for part in parts(run_of(wildcards))
        ],
        records=records("events"),
    output:
        events="results/events/{run}.root",
        record="results/provenance/events/{run}.json",
    log:
        "logs/events/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10, minutes_per_gb=3),
    params:
        script="events.py",
        settings=settings(*CRYSTAL, "coincidence.pmt_window_ns"),
        with_beam=settings(*BEAM_CHANNELS, "coincidence", "beam.period_ns", when=is_beam),
        kind=lambda wildcards: run_of(wildcards).kind,
        command=command("events"),
    shell:
        RUN_SCRIPT
