PER_BIN = ["energy_bins_kev", "plots.energies_kev", "plots.most_bins"]

if LABELLED:
    TARGETS += [*TABLES, "results/scores.root", "results/roc.root", "results/summary.txt"]
    TARGETS += ["results/histograms.root"]
    figures("pulses", bin_results(LLR), [*PER_BIN, "plots.pdf_times_ns"])
    figures("discrimination", bin_results(CONFIG.methods) | {"tables": TABLES}, PER_BIN)
    figures("summary", {"tables": TABLES}, ["plots.paper_points"])


rule histograms:
    """Mean pulses, PDFs and spectra as ROOT histograms."""
    input:
        **bin_results(LLR),
        response="results/photoelectron.json",
        calibration="results/calibration.json",
    output:
        histograms="results/histograms.root",
    log:
        "logs/histograms.log",
    localrule: True
    resources:
        **needs(1000, 10, memory_per_input=1),
    shell:
        run_script("histograms.py")
