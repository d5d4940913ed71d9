# The source runs where there are some, so that a new beam run leaves the others alone.
SAMPLED = (runs("calibration") or LABELLED or list(RUNS))[:10]
FAINTER = [name for name, run in RUNS.items() if run.kind != "calibration" and name not in SAMPLED][:1]
SOURCES = [] if CONFIG.has_known_scale() else runs("calibration")

if CALIBRATED:
    TARGETS += ["results/calibration.json"]
    figures(
        "calibration", {"response": "results/photoelectron.json", "calibration": "results/calibration.json"}
    )


rule photoelectron:
    """Each crystal PMT's noise, delay and single photoelectron."""
    input:
        hits=required(hit_files(*SAMPLED, *FAINTER) if CALIBRATED else [], "source runs or a known scale"),
    output:
        response="results/photoelectron.json",
    log:
        "logs/photoelectron.log",
    localrule: True
    resources:
        **needs(1000, 10, minutes_per_gb=0.1),
    params:
        settings=settings(*CRYSTAL, "coincidence.pmt_window_ns"),
        runs=SAMPLED,
        fallback=FAINTER,
    shell:
        run_script("photoelectron.py")


rule calibrate:
    """The energy scale and light yield."""
    input:
        response="results/photoelectron.json",
        events=expand("results/events/{run}.root", run=SOURCES),
        hits=hit_files(*dict.fromkeys(SAMPLED + SOURCES)),
        conditions=expand("results/conditions/{run}.json", run=SAMPLED),
    output:
        calibration="results/calibration.json",
    log:
        "logs/calibrate.log",
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        settings=settings("calibration", *CRYSTAL, *CRYSTAL_INTEGRATION, "coincidence.pmt_window_ns"),
        runs=[[name, RUNS[name].source] for name in SOURCES],
        sampled=SAMPLED,
    shell:
        run_script("calibrate.py")
