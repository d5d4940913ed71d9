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
    output:
        features="work/features/{run}/part{part}.root",
    log:
        "logs/features/{run}/{part}.log",
    wildcard_constraints:
        run="[^/]+",
        part=r"\d+",
    resources:
        **needs(1000, 10),
    params:
        settings=settings(*CRYSTAL, *CRYSTAL_INTEGRATION),
        with_beam=settings(*BEAM_CHANNELS, "integration", when=is_beam),
    shell:
        run_script("features.py")


rule events:
    """Coincidences, and times against the beam with the drift taken out."""
    input:
        features=lambda wildcards: [
            f"work/features/{wildcards.run}/part{part}.root" for part in parts(run_of(wildcards))
        ],
    output:
        events="results/events/{run}.root",
    log:
        "logs/events/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10, minutes_per_gb=3),
    params:
        settings=settings(*CRYSTAL, "coincidence.pmt_window_ns"),
        with_beam=settings(*BEAM_CHANNELS, "coincidence", "beam.period_ns", when=is_beam),
        kind=lambda wildcards: run_of(wildcards).kind,
    shell:
        run_script("events.py")
