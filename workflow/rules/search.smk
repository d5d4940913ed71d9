TALLIES = expand("work/tallies/{run}.npz", run=runs("untagged"))

if TALLIES:
    TARGETS += ["results/nuclear_fraction.csv"] + ["results/rates.csv"] * bool(CONFIG.search.mass_kg)
if MODEL:
    TARGETS += ["results/efficiency.csv", "results/efficiency.root"]
    figures(
        "search",
        {"model": MODEL, "tallies": TALLIES, "applied": APPLIED},
        ["search.mass_kg", "plots.most_bins"],
        model=MODEL_IDENTITY,
    )
    section("search", "Search", {"model": MODEL, "tallies": TALLIES}, ["search.mass_kg"])


rule efficiency:
    """The model's held-out efficiencies against energy, as a table and as ROOT graphs."""
    input:
        model=required(MODEL, "a model, or a run of kind beam, nr or er"),
    output:
        table="results/efficiency.csv",
        graphs="results/efficiency.root",
    log:
        "logs/efficiency.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        model=MODEL_IDENTITY,
    shell:
        run_script("efficiency.py")


rule tally:
    """An untagged run's live time, and its events counted by energy, selection, score and time."""
    input:
        applied="results/applied/{run}.root",
        model=MODEL,
    output:
        tally="work/tallies/{run}.npz",
    log:
        "logs/tally/{run}.log",
    wildcard_constraints:
        run="[^/]+",
    localrule: SMALL
    resources:
        **needs(1000, 10, minutes_per_gb=5),
    params:
        settings=settings("search.hold_off_ms", "search.hold_off_above_kev"),
    shell:
        run_script("tally.py")


rule rates:
    """Counts per kg, day and keV, corrected for efficiency, by run, energy bin and selection."""
    input:
        tallies=required(
            TALLIES if CONFIG.search.mass_kg else [], "search.mass_kg and a run of kind untagged"
        ),
        model=MODEL,
    output:
        rates="results/rates.csv",
    log:
        "logs/rates.log",
    localrule: True
    resources:
        **needs(1000, 10),
    params:
        settings=settings("search.mass_kg"),
    shell:
        run_script("rates.py")


rule nuclear_fraction:
    """How many of the untagged events are nuclear recoils, by run, energy bin and method."""
    input:
        tallies=required(TALLIES, "a run of kind untagged"),
        model=MODEL,
    output:
        fractions="results/nuclear_fraction.csv",
    log:
        "logs/nuclear_fraction.log",
    localrule: SMALL
    resources:
        **needs(1000, 10 + len(TALLIES) // 10),
    shell:
        run_script("nuclear_fraction.py")
