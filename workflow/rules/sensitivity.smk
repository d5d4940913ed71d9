SEARCH_TABLES = [Path(path) for path in CONFIG.sensitivity.tables().values() if CONFIG.check_raw_files]


rule sensitivity:
    """An optional target: the WIMP limits that a search expects with and without pulse shape."""
    input:
        model=required(MODEL, "a `model`, or runs to train one"),
        tables=[outside_file(path) for path in SEARCH_TABLES],
        trigger=TRIGGER_TABLE,
        quenching="results/quenching.csv" if CONFIG.sensitivity.sodium_quenching == "measured" else [],
        records=records("sensitivity"),
    output:
        table="results/sensitivity.csv",
        page="results/sensitivity.html",
        figures=directory("results/figures/sensitivity"),
        record="results/provenance/sensitivity.json",
    log:
        "logs/sensitivity.log",
    localrule: True
    resources:
        **needs(1500, 10),
    params:
        script="sensitivity.py",
        settings=settings("sensitivity", "brighter.light_yield_pe_per_kev", "plots.dpi"),
        search=settings("search.trigger_efficiency"),
        trigger=TRIGGER_IDENTITY,
        files=[identity(path) for path in GIVEN_MODEL + SEARCH_TABLES],
        command=command("sensitivity"),
    shell:
        RUN_SCRIPT
