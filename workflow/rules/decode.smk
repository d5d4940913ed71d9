from naipsd.settings.reading import ReadOptions

READING = [f"digitiser.{key}" for key in ReadOptions.model_fields if key != "format"]


rule simulate:
    """Write one simulated run as Pixie-16 files."""
    output:
        first="simulated/{run}/part0.bin",
        second="simulated/{run}/part1.bin",
        truth="simulated/{run}/truth.csv",
    log:
        "logs/simulate/{run}.log",
    wildcard_constraints:
        run="[^/]+" if CONFIG.simulation else one_of([]),
    resources:
        **needs(1000, 60),
    params:
        settings=settings(
            "simulation", "channels", "beam", *CRYSTAL, "digitiser.firmware", "digitiser.format"
        ),
        kind=lambda wildcards: run_of(wildcards).kind,
        source=lambda wildcards: run_of(wildcards).source,
    shell:
        run_script("simulate.py")


rule decode:
    """Raw files to a hit tree, per run or per part of a large run."""
    input:
        raw=lambda wildcards: (
            expand("simulated/{run}/part{half}.bin", run=wildcards.run, half=[0, 1])
            if CONFIG.simulation
            else [
                users_file(path, session.root)
                for path in natural_order([*map(Path, run_of(wildcards).files)])
            ]
        ),
    output:
        hits="results/hits/{run}/part{part}.root",
    log:
        "logs/decode/{run}/{part}.log",
    wildcard_constraints:
        run="[^/]+",
        part=r"\d+",
    threads: min(THREADS, 2)  # more would partly wait for the one that reads
    resources:
        **needs(1000, 10, minutes_per_gb=0.5),
    params:
        settings=settings(*READING, "performance.compression"),
        shared_format=settings("digitiser.format", when=lambda wildcards: not run_of(wildcards).format),
        format=lambda wildcards: run_of(wildcards).format or CONFIG.digitiser.format,
        parts=lambda wildcards: len(parts(run_of(wildcards))),
        # With their sizes and dates, for Snakemake overlooks a file that was replaced by an older one.
        files=lambda wildcards: run_of(wildcards).files,
    shell:
        run_script("decode.py")
