from naipsd.settings.paper_methods import Llr


rule gather:
    """One energy bin's waveforms: suppressed, aligned and of unit area; and their means."""
    input:
        tables=required(expand("work/selected/{run}.npz", run=LABELLED), "a run of kind beam, nr or er"),
        traces=expand("work/selected/{run}.traces", run=LABELLED),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
    output:
        pulses="work/bins/{bin}/pulses.npz",
    log:
        "logs/gather/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms", "folds", "min_events_per_class"),
        edges_kev=lambda wildcards: BINS[wildcards.bin],
    shell:
        run_script("gather.py")


rule fit_pdfs:
    """The amplitude PDFs of every time bin, class and fold."""
    input:
        pulses="work/bins/{bin}/pulses.npz",
    output:
        pdfs="work/bins/{bin}/pdfs.npz",
    log:
        "logs/fit_pdfs/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    threads: THREADS
    resources:
        **needs(1000, 15, memory_per_input=3, minutes_per_gb=60),
    params:
        settings=settings(*(f"llr.{key}" for key in Llr.model_fields if key != "nuclear_prior")),
        nested=is_built_upon("llr"),
    shell:
        run_script("fit_pdfs.py")


rule score:
    """lnMT and LLR."""
    input:
        pulses="work/bins/{bin}/pulses.npz",
        pdfs="work/bins/{bin}/pdfs.npz" if LLR else [],
    output:
        lnmt="work/bins/{bin}/lnmt.npz",
        llr="work/bins/{bin}/llr.npz",
    log:
        "logs/score/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=3, minutes_per_gb=30),
    params:
        settings=settings("llr.nuclear_prior"),
    shell:
        run_script("score.py")


rule scan_angles:
    """The best projection of lnMT and LLR."""
    input:
        pulses="work/bins/{bin}/pulses.npz",
        lnmt="work/bins/{bin}/lnmt.npz",
        llr="work/bins/{bin}/llr.npz",
    output:
        trained="work/bins/{bin}/lc.npz",
    log:
        "logs/scan_angles/{bin}.log",
    wildcard_constraints:
        bin=one_of(BINS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=30),
    params:
        settings=settings("lc"),
        code=imports(module_of("lc")),
        method="lc",
        nested=is_built_upon("lc"),
    shell:
        run_script("train.py")


rule train_pooled:
    """A method with one model for all energies: photon."""
    input:
        tables=required(expand("work/selected/{run}.npz", run=LABELLED), "a run of kind beam, nr or er"),
        traces=expand("work/selected/{run}.traces", run=LABELLED),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
    output:
        trained="work/pooled/{method}.npz",
    log:
        "logs/train_pooled/{method}.log",
    wildcard_constraints:
        method=one_of(name for name in METHODS if METHODS[name].pooled and name != "cnn"),
    priority: 1  # the longest job after the cuts
    threads: THREADS
    resources:
        **needs(1000, 15, memory_per_input=1, minutes_per_gb=10),
    params:
        settings=settings(
            *CRYSTAL_INTEGRATION, "waveforms.window_ns", "waveforms.lead_ns", "folds", "{method}"
        ),
        code=imports(module_of("{method}")),
        method="{method}",
        nested=lambda wildcards: is_built_upon(wildcards.method),
    shell:
        run_script("train_pooled.py")


rule train:
    """Any other method, in one bin, on the scores of those that it builds on: svm and bdt."""
    input:
        unpack(
            lambda wildcards: {
                need: trained(need, wildcards.bin) for need in inputs_of(wildcards.method, CONFIG.methods)
            }
        ),
        pulses="work/bins/{bin}/pulses.npz",
    output:
        trained="work/bins/{bin}/trained/{method}.npz",
    log:
        "logs/train/{bin}/{method}.log",
    wildcard_constraints:
        bin=one_of(BINS),
        method=one_of(METHODS),
    localrule: SMALL
    resources:
        **needs(1000, 10, memory_per_input=2, minutes_per_gb=30),
    params:
        settings=settings("{method}"),
        code=imports(module_of("{method}")),
        method="{method}",
        nested=lambda wildcards: is_built_upon(wildcards.method),
    shell:
        run_script("train.py")
