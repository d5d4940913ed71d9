from naipsd.settings.paper_methods import Llr


rule gather:
    """One energy bin's waveforms: suppressed, aligned and of unit area; and their means."""
    input:
        tables=SELECTED_TABLES,
        traces=SELECTED_TRACES,
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        records=records("gather"),
    output:
        pulses="work/bins/{bin}/pulses.npz",
        record="results/provenance/gather/{bin}.json",
    log:
        "logs/gather/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        script="gather.py",
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms", "folds", "min_events_per_class"),
        edges_kev=lambda wildcards: BINS[wildcards.bin],
        command=command("gather"),
    shell:
        RUN_SCRIPT


rule fit_pdfs:
    """The amplitude PDFs of every time bin, class and fold."""
    input:
        pulses="work/bins/{bin}/pulses.npz",
        records=records("fit_pdfs"),
    output:
        pdfs="work/bins/{bin}/pdfs.npz",
        record="results/provenance/fit_pdfs/{bin}.json",
    log:
        "logs/fit_pdfs/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    threads: THREADS
    resources:
        **needs(1000, 15, memory_per_input=3, minutes_per_gb=60),
    params:
        script="fit_pdfs.py",
        settings=settings(*(f"llr.{key}" for key in Llr.model_fields if key != "nuclear_prior")),
        nested=is_built_upon("llr"),
        command=command("fit_pdfs"),
    shell:
        RUN_SCRIPT


rule score:
    """lnMT and LLR."""
    input:
        pulses="work/bins/{bin}/pulses.npz",
        pdfs="work/bins/{bin}/pdfs.npz" if LLR else [],
        records=records("score"),
    output:
        lnmt="work/bins/{bin}/lnmt.npz",
        llr="work/bins/{bin}/llr.npz",
        record="results/provenance/score/{bin}.json",
    log:
        "logs/score/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=3, minutes_per_gb=30),
    params:
        script="score.py",
        settings=settings("llr.nuclear_prior"),
        command=command("score"),
    shell:
        RUN_SCRIPT


rule scan_angles:
    """The best projection of lnMT and LLR."""
    input:
        pulses="work/bins/{bin}/pulses.npz",
        lnmt="work/bins/{bin}/lnmt.npz",
        llr="work/bins/{bin}/llr.npz",
        records=records("scan_angles"),
    output:
        trained="work/bins/{bin}/lc.npz",
        record="results/provenance/scan_angles/{bin}.json",
    log:
        "logs/scan_angles/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=30),
    params:
        script="train.py",
        settings=settings("lc"),
        imports=[module_of("lc")],
        method="lc",
        nested=is_built_upon("lc"),
        command=command("scan_angles"),
    shell:
        RUN_SCRIPT


rule train_pooled:
    """A method with one model for all energies: photon."""
    input:
        tables=SELECTED_TABLES,
        traces=SELECTED_TRACES,
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        records=records("train_pooled"),
    output:
        trained="work/pooled/{method}.npz",
        record="results/provenance/train_pooled/{method}.json",
    log:
        "logs/train_pooled/{method}.log",
    wildcard_constraints:
        method=one_of(name for name in METHODS if METHODS[name].pooled and name != "cnn"),
    priority: 1  # the longest job after the cuts
    threads: THREADS
    resources:
        **needs(1000, 15, memory_per_input=1, minutes_per_gb=10),
    params:
        script="train_pooled.py",
        settings=settings(
            *CRYSTAL_INTEGRATION, "waveforms.window_ns", "waveforms.lead_ns", "folds", "{method}"
        ),
        imports=[module_of("{method}")],
        method="{method}",
        nested=lambda wildcards: is_built_upon(wildcards.method),
        command=command("train_pooled"),
    shell:
        RUN_SCRIPT


rule train:
    """Any other method, in one bin, on the scores of those that it builds on: svm and bdt."""
    input:
        unpack(earlier_methods),
        pulses="work/bins/{bin}/pulses.npz",
        records=records("train"),
    output:
        trained="work/bins/{bin}/trained/{method}.npz",
        record="results/provenance/train/{bin}/{method}.json",
    log:
        "logs/train/{bin}/{method}.log",
    wildcard_constraints:
        bin=one_of(BINS),
        method=one_of(METHODS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=30),
    params:
        script="train.py",
        settings=settings("{method}"),
        imports=[module_of("{method}")],
        method="{method}",
        nested=lambda wildcards: is_built_upon(wildcards.method),
        command=command("train"),
    shell:
        RUN_SCRIPT
