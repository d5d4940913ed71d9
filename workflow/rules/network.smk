# Each thread holds copies of the training events; the others only add their scores.
CNN_MEMORY_MB = 1500 + CONFIG.cnn.max_events // 20
# Nested cross-validation trains a number of networks that goes as the square of the folds.
CNN_WORK = CONFIG.cnn.networks * CONFIG.cnn.max_steps * CONFIG.cnn.filters * CONFIG.folds.count**2
CNN_MINUTES = 10 + CNN_WORK // 30_000


rule train_cnn:
    """The convolutional network, for all energies; with its learning curves and the times that it relies on."""
    input:
        tables=SELECTED_TABLES,
        traces=SELECTED_TRACES,
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        records=records("train_cnn"),
    output:
        trained="work/pooled/cnn.npz",
        summary="results/cnn.json",
        record="results/provenance/train_cnn.json",
    log:
        "logs/train_cnn.log",
    threads: 4
    resources:
        **needs(CNN_MEMORY_MB, CNN_MINUTES, memory_per_input=0.2, minutes_per_gb=30),
    params:
        script="train_cnn.py",
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms.window_ns", "waveforms.lead_ns", "folds", "cnn"),
        nested=is_built_upon("cnn"),
        command=command("train_cnn"),
    shell:
        RUN_SCRIPT
