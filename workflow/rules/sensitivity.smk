if LABELLED:
    # With the default search, so that no setting under `sensitivity` remakes the report.
    section("wimps", "WIMPs", {"model": "results/model.root"})

SEARCH_TABLES = [Path(path) for path in CONFIG.sensitivity.tables().values() if CONFIG.check_raw_files]


rule sensitivity:
    """An optional target: the WIMP limits that a search expects with and without pulse shape."""
    input:
        model=required(MODEL, "a `model`, or runs to train one"),
        tables=[users_file(path, session.root) for path in SEARCH_TABLES],
        quenching="results/quenching.csv" if CONFIG.sensitivity.sodium_quenching == "measured" else [],
    output:
        table="results/sensitivity.csv",
        page="results/sensitivity.html",
        figures=directory("results/figures/sensitivity"),
    log:
        "logs/sensitivity.log",
    localrule: True
    resources:
        **needs(1500, 10),
    params:
        settings=settings("sensitivity", "brighter.light_yield_pe_per_kev", "plots.dpi"),
        files=[identity(path) for path in GIVEN_MODEL + SEARCH_TABLES],
    shell:
        run_script("sensitivity.py")
