rule efficiency:
    """The model's held-out efficiencies against energy, as a table and as ROOT graphs."""
    input:
        model=required(MODEL, "a model, or a run of kind beam, nr or er"),
        records=records("efficiency"),
    output:
        table="results/efficiency.csv",
        graphs="results/efficiency.root",
        record="results/provenance/efficiency.json",
    log:
        "logs/efficiency.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        script="efficiency.py",
        model=MODEL_IDENTITY,
        command=command("efficiency"),
    shell:
        RUN_SCRIPT


rule tally:
    """An untagged run's live time, and its events counted by energy, selection, score and time."""
    input:
        applied="results/applied/{run}.root",
        model=MODEL,
        records=records("tally"),
    output:
        tally="work/tallies/{run}.npz",
        record="results/provenance/tally/{run}.json",
    log:
        "logs/tally/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10, minutes_per_gb=5),
    params:
        script="tally.py",
        settings=settings("search.hold_off_ms", "search.hold_off_above_kev"),
        live_time_s=lambda wildcards: run_of(wildcards).live_time_s,
        command=command("tally"),
    shell:
        RUN_SCRIPT


rule check_runs:
    """Whether the untagged runs may be pooled: their pauses, noise scores, rates and passing fractions."""
    input:
        tallies=required(TALLIES, "a run of kind untagged"),
        model=MODEL,
        records=records("check_runs"),
    output:
        checks="results/run_checks.csv",
        record="results/provenance/check_runs.json",
    log:
        "logs/check_runs.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        script="check_runs.py",
        starts={name: RUNS[name].start for name in UNTAGGED if RUNS[name].start},
        command=command("check_runs"),
    shell:
        RUN_SCRIPT


rule rates:
    """Counts per kg, day and keV, corrected for efficiency, by run, energy bin and selection."""
    input:
        tallies=required(
            TALLIES if CONFIG.search.mass_kg else [], "search.mass_kg and a run of kind untagged"
        ),
        model=MODEL,
        trigger=TRIGGER_TABLE,
        checks=RUN_CHECKS,  # so that no rate comes without their warnings
        records=records("rates"),
    output:
        rates="results/rates.csv",
        record="results/provenance/rates.json",
    log:
        "logs/rates.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        script="rates.py",
        settings=settings("search.mass_kg", "search.trigger_efficiency"),
        trigger=TRIGGER_IDENTITY,
        command=command("rates"),
    shell:
        RUN_SCRIPT


rule nuclear_fraction:
    """How many of the untagged events are nuclear recoils, by run, energy bin and method."""
    input:
        tallies=required(TALLIES, "a run of kind untagged"),
        model=MODEL,
        checks=RUN_CHECKS,  # so that no fit comes without their warnings
        records=records("nuclear_fraction"),
    output:
        fractions="results/nuclear_fraction.csv",
        record="results/provenance/nuclear_fraction.json",
    log:
        "logs/nuclear_fraction.log",
    localrule: SMALL
    resources:
        **needs(1000, 10 + len(TALLIES) // 10),
    params:
        script="nuclear_fraction.py",
        command=command("nuclear_fraction"),
    shell:
        RUN_SCRIPT
