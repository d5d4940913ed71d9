if LABELLED and "cnn" in CONFIG.methods:
    figures(
        "network",
        {
            "summary": "results/cnn.json",
            "photon": ["work/pooled/photon.npz"] if "photon" in CONFIG.methods else [],
        },
    )
    section("network", "Network", {"summary": "results/cnn.json"})


rule train_cnn:
    """The convolutional network, for all energies; with its learning curves and the times that it relies on."""
    input:
        tables=required(expand("work/selected/{run}.npz", run=LABELLED), "a run of kind beam, nr or er"),
        traces=expand("work/selected/{run}.traces", run=LABELLED),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
    output:
        trained="work/pooled/cnn.npz",
        summary="results/cnn.json",
    log:
        "logs/train_cnn.log",
    threads: 4
    resources:
        # Each thread holds copies of the training events; the others only add their scores.
        **needs(
            1500 + CONFIG.cnn.max_events // 20,
            10
            + CONFIG.cnn.networks
            * CONFIG.cnn.max_steps
            * CONFIG.cnn.filters
            * CONFIG.folds.count**2
            // 30_000,
            memory_per_input=0.2,
            minutes_per_gb=30,
        ),
    params:
        settings=settings(*CRYSTAL_INTEGRATION, "waveforms.window_ns", "waveforms.lead_ns", "folds", "cnn"),
        nested=is_built_upon("cnn"),
    shell:
        run_script("train_cnn.py")
