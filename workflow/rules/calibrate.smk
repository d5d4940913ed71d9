# The photoelectron is measured on the source runs where there are some, so that a new beam run changes nothing.
SAMPLED = (runs("calibration") or LABELLED or list(RUNS))[:10]
# One more run, in case the sources' events are too bright to show single photoelectrons.
FAINTER = [name for name, run in RUNS.items() if run.kind != "calibration" and name not in SAMPLED][:1]


rule photoelectron:
    """Each crystal PMT's noise, delay and single photoelectron."""
    input:
        hits=required(hit_files(*SAMPLED, *FAINTER) if CALIBRATED else [], "source runs or a known scale"),
        records=records("photoelectron"),
    output:
        response="results/photoelectron.json",
        record="results/provenance/photoelectron.json",
    log:
        "logs/photoelectron.log",
    localrule: True
    resources:
        **needs(1000, 10, minutes_per_gb=0.1),
    params:
        script="photoelectron.py",
        settings=settings(*CRYSTAL, "coincidence.pmt_window_ns"),
        runs=SAMPLED,
        fallback=FAINTER,
        command=command("photoelectron"),
    shell:
        RUN_SCRIPT


rule calibrate:
    """The energy scale and light yield."""
    input:
        response="results/photoelectron.json",
        events=expand("results/events/{run}.root", run=SOURCES),
        hits=hit_files(*dict.fromkeys(SAMPLED + SOURCES)),
        conditions=expand("results/conditions/{run}.json", run=SAMPLED),
        records=records("calibrate"),
    output:
        calibration="results/calibration.json",
        record="results/provenance/calibrate.json",
    log:
        "logs/calibrate.log",
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        script="calibrate.py",
        settings=settings("calibration", *CRYSTAL, *CRYSTAL_INTEGRATION, "coincidence.pmt_window_ns"),
        runs=[[name, RUNS[name].source] for name in SOURCES],
        sampled=SAMPLED,
        command=command("calibrate"),
    shell:
        RUN_SCRIPT
