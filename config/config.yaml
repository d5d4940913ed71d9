# The demo: a SIMULATION of the experiment of Spinks et al. (see docs/simulation.md).
# A figure marked "paper" is the paper's. Every other figure is a choice made for the demo.
# Paths are relative to this file. docs/configuration.md lists every setting and its default.

runs: runs.tsv # one line per run

digitiser:
  format: pixie16 # paper
  sample_ns: 2 # paper: 500 MSPS
  adc_bits: 12 # paper
  firmware: 34688
  pretrigger_ns: 100
  polarity: positive

# `board` is the Pixie-16 slot.
channels:
  crystal:
    PMT1: {board: 2, channel: 0}
    PMT2: {board: 2, channel: 1}
  # The paper has seven taggers at 12.5 to 135 degrees, one at 67.5, and 200 to 609 mm away.
  # The other four angles, and which distance goes with which angle, are choices.
  taggers:
    LS0: {board: 2, channel: 2, angle_deg: 12.5, distance_mm: 609}
    LS1: {board: 2, channel: 3, angle_deg: 38.0, distance_mm: 480}
    LS2: {board: 2, channel: 4, angle_deg: 53.0, distance_mm: 400}
    LS3: {board: 2, channel: 5, angle_deg: 67.5, distance_mm: 310}
    LS4: {board: 2, channel: 6, angle_deg: 84.0, distance_mm: 270}
    LS5: {board: 2, channel: 7, angle_deg: 106.0, distance_mm: 230}
    LS6: {board: 2, channel: 8, angle_deg: 135.0, distance_mm: 200}
  beam_sync: {board: 2, channel: 9}
  phase_monitor: {board: 2, channel: 10} # the BaF2 detector at the target

beam:
  period_ns: 747.0 # paper
  proton_energy_mev: 3.0 # paper
  target_distance_mm: 330.0 # from the paper's neutron delay of about 20 ns

# The tagger bands and timing regions are found from the data; any can be set under cuts.taggers.NAME.
cuts:
  max_asymmetry: 0.5 # paper

quenching:
  target_loss_kev: 50 # as the simulated protons lose

energy_bins_kev: [2, 5, 10, 15, 20, 25, 30, 35, 40] # paper

# For the rates of the untagged run (docs/search.md).
search:
  mass_kg: 0.184 # of the paper's crystal, 40 mm high and wide

# With this section the workflow simulates the raw files, and every output says "simulated".
# For recorded data, remove it and add a `files` column to the run sheet.
simulation:
  seed: 2022
  beam_events: 16000 # per beam run; two runs give about the paper's 6,838 and 5,843 selected events
  source_events: 6000 # per calibration run
  crystal_events: 2000 # per nr, er or untagged run
  untagged_noise_fraction: 0.2 # PMT noise, for the filter to reject
  crystal:
    light_yield_pe_per_kev: 1.8 # paper
    trace_ns: 2000
    photoelectron_height_adc: [42, 33]
    # The two decay times of electron recoils are the paper's. The rest was set so that lnMT's AUC comes
    # near the paper's at 2-5 and at 35-40 keV; it is not a measurement of NaI:Tl.
    electron_shape: {rise_ns: 20, fast_decay_ns: 250, slow_decay_ns: 1500, slow_fraction: 0.15}
    nuclear_shape: {rise_ns: 20, fast_decay_ns: 195, slow_decay_ns: 1500, slow_fraction: 0.06}
    shapes_merge_kev: 14
  drift_ns: 5 # of the beam's phase; the analysis has to find it, and the cable delays, from the data
