GIVEN_MODEL = [Path(CONFIG.model)] if CONFIG.model and CONFIG.check_raw_files else []
OWN_MODEL = ["results/model.root"] if LABELLED else []
# The one for the untagged runs.
MODEL = [users_file(path, session.root) for path in GIVEN_MODEL] or OWN_MODEL
MODEL_IDENTITY = [identity(path) for path in GIVEN_MODEL]
APPLIED = expand("results/applied/{run}.root", run=runs("untagged"))

TARGETS += OWN_MODEL + APPLIED


rule train_filter:
    """The filter for what is not scintillation, and each tagged event's held-out noise score."""
    input:
        tables=required(expand("work/selected/{run}.npz", run=LABELLED), "a run of kind beam, nr or er"),
        traces=expand("work/selected/{run}.traces", run=LABELLED),
        hits=hit_files(*runs("noise")),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
    output:
        filter="work/filter.npz",
    log:
        "logs/train_filter.log",
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=0.5, minutes_per_gb=2),
    params:
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms.window_ns", "waveforms.lead_ns", "folds"),
        search=settings("search.acceptance"),
        reading=settings(*CRYSTAL, "coincidence.pmt_window_ns"),
        noise_runs=runs("noise"),
    shell:
        run_script("train_filter.py")


rule model:
    """One file with all that scoring needs, and with the held-out scores and efficiencies."""
    input:
        **bin_results(CONFIG.methods),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        working_points="results/working_points.csv",
        purity="results/purity.csv",
        matched="work/conditions_matched.npz",
        filter="work/filter.npz",
        cuts=expand("results/cuts/{pair}.root", pair=PAIRS),
        summaries=expand("results/cuts/{pair}.json", pair=PAIRS),
    output:
        model="results/model.root",
    log:
        "logs/model.log",
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms", "methods", "cuts.max_asymmetry"),
        search=settings("search.acceptance", "calibration.anchor_kev"),
        nuclear_runs=runs("nr"),
    shell:
        run_script("model.py")


rule apply:
    """Score an untagged run, with the model that the configuration names or else with our own."""
    input:
        hits=lambda wildcards: hit_files(run_of(wildcards).run),
        model=MODEL,
        conditions="results/conditions/{run}.json",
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
        choices=settings("calibration.anchor_kev", "cuts.hardware_pileup"),
        model=MODEL_IDENTITY,
    shell:
        run_script("apply.py")
