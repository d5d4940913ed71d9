from naipsd.settings.reading import ReadOptions
from naipsd.workflow.fingerprints import reader_modules

READING = [f"digitiser.{key}" for key in ReadOptions.model_fields if key != "format"]


rule simulate:
    """Write one simulated run as Pixie-16 files."""
    input:
        records=records("simulate"),
    output:
        first="simulated/{run}/part0.bin",
        second="simulated/{run}/part1.bin",
        truth="simulated/{run}/truth.csv",
        record="results/provenance/simulate/{run}.json",
    log:
        "logs/simulate/{run}.log",
    wildcard_constraints:
        run="[^/]+" if CONFIG.simulation else one_of([]),
    resources:
        **needs(1000, 60),
    params:
        script="simulate.py",
        settings=settings(
            "simulation", "channels", "beam", *CRYSTAL, "digitiser.firmware", "digitiser.format"
        ),
        kind=lambda wildcards: run_of(wildcards).kind,
        source=lambda wildcards: run_of(wildcards).source,
        command=command("simulate"),
    shell:
        RUN_SCRIPT


rule decode:
    """Raw files to a hit tree, per run or per part of a large run."""
    input:
        raw=raw_files,
        records=records("decode"),
    output:
        hits="results/hits/{run}/part{part}.root",
        record="results/provenance/decode/{run}/{part}.json",
    log:
        "logs/decode/{run}/{part}.log",
    wildcard_constraints:
        run="[^/]+",
        part=r"\d+",
    threads: min(THREADS, 2)  # more would partly wait for the one that reads
    resources:
        **needs(1000, 10, minutes_per_gb=0.5),
    params:
        script="decode.py",
        settings=settings(*READING, "performance.compression"),
        shared_format=settings("digitiser.format", when=lambda wildcards: not run_of(wildcards).format),
        format=format_of,
        imports=lambda wildcards: reader_modules(format_of(wildcards)),
        parts=lambda wildcards: len(parts(run_of(wildcards))),
        # With their sizes and dates, for Snakemake overlooks a file that was replaced by an older one.
        files=lambda wildcards: run_of(wildcards).files,
        command=command("decode"),
    shell:
        RUN_SCRIPT
