GIVEN_MODEL = [Path(CONFIG.model)] if CONFIG.model and CONFIG.check_raw_files else []
APPLIED = expand("results/applied/{run}.root", run=runs("untagged"))

TARGETS += ["results/model.root"] * bool(LABELLED) + APPLIED


rule model:
    """One file with all that scoring needs."""
    input:
        **bin_results(CONFIG.methods),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        working_points="results/working_points.csv",
    output:
        model="results/model.root",
    log:
        "logs/model.log",
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms", "methods", "cuts.max_asymmetry"),
    shell:
        run_script("model.py")


rule apply:
    """Score an untagged run, with the model that the configuration names or else with our own."""
    input:
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        model=[users_file(path, session.root) for path in GIVEN_MODEL]
        or ["results/model.root"] * bool(LABELLED),
        response="results/photoelectron.json" if CALIBRATED else [],
        calibration="results/calibration.json" if CALIBRATED else [],
    output:
        scores="results/applied/{run}.root",
    log:
        "logs/apply/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    threads: THREADS
    resources:
        **needs(1500, 10, minutes_per_gb=3),
    params:
        settings=settings(*CRYSTAL, *CRYSTAL_INTEGRATION, "coincidence.pmt_window_ns", "methods"),
        code=imports(*map(module_of, CONFIG.methods)),
        model=[identity(path) for path in GIVEN_MODEL],
    shell:
        run_script("apply.py")
