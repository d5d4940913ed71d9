rule histograms:
    """Mean pulses, PDFs and spectra as ROOT histograms."""
    input:
        **bin_results(LLR),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
        records=records("histograms"),
    output:
        histograms="results/histograms.root",
        record="results/provenance/histograms.json",
    log:
        "logs/histograms.log",
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    params:
        script="histograms.py",
        command=command("histograms"),
    shell:
        RUN_SCRIPT
