# A naipsd analysis. Paths are relative to this file. `naipsd inspect FILE...` shows what your files hold.
# What is commented out has the default shown. docs/configuration.md lists every setting.

runs: runs.tsv

digitiser:
  format: pixie16       # pixie16, v1730-raw, v1730-psd, v1730-zle, wavedump, wavedump2, compass or root
  sample_ns: 2          # 500 MSPS
  adc_bits: 12
  pretrigger_ns: 100    # trace before the pulse starts
  polarity: positive
  # firmware: 34688     # Pixie-16 only

# For a Pixie-16, board is the slot. A channel may set its own polarity, pretrigger_ns and adc_bits.
channels:
  crystal:              # one or two PMTs
    PMT1: {board: 2, channel: 0}
    PMT2: {board: 2, channel: 1}
  # The rest is for runs of kind beam; delete it, and `beam`, if you have none.
  taggers:              # one line each; angle to the beam and distance are seen from the crystal
    LS0: {board: 2, channel: 2, angle_deg: 67.5, distance_mm: 330}
  beam_sync: {board: 2, channel: 9}
  phase_monitor: {board: 2, channel: 10}   # the BaF2 detector; without it the phase drift stays in

beam:
  period_ns: 747.0
  proton_energy_mev: 3.0
  target_distance_mm: 330.0

calibration:
  anchor_kev: 59.5      # keVee as NaI experiments quote it: a gamma ray of this energy reads true
  # A known energy scale takes the place of runs of kind calibration; give this or kev_per_adc.
  # light_yield_pe_per_kev: 1.8

# Each pair's bands and timing regions are found from the data and written to results/cuts.yaml.
# Copy any of them under `taggers` to change it.
cuts:
  max_asymmetry: 0.5
  # hardware_pileup: auto
  # taggers:
  #   LS0: {min_charge: 500}

energy_bins_kev: [2, 5, 10, 15, 20, 25, 30, 35, 40]

# methods: [lnmt, llr, lc, photon, svm, bdt]

# To score runs of kind untagged with another analysis's model, name its results/model.root as `model`.
