# NaI:Tl's light per keV for a fully absorbed photon, relative to that at 662 keV.
# Second-hand: a digitisation of published figures in Am6er/BecqMoni (commit 00f5c2f,
# tools/effmaker/probes/photon_npr_a279.py).
#   10-100 keV:   Khodyuk and Dorenbos, arXiv:1204.4350, figure 15.
#   279-511 keV:  Devare and Tandon (1963), as plotted in arXiv:2401.07462, figure 6.
# The two ranges are from different crystals, with no point between them.
#
# points: [energy in keV, relative light]; straight lines between them, and constant beyond the ends.
points:
  - [10, 1.140]
  - [15, 1.169]
  - [20, 1.172]
  - [32.1, 1.154] # interpolated in the digitised curve, below the iodine K edge
  - [34.5, 1.141]
  - [35, 1.142]
  - [50, 1.158]
  - [100, 1.112]
  - [279, 1.025]
  - [323, 1.023]
  - [412, 1.012]
  - [511, 1.009]
  - [661.657, 1.0]
