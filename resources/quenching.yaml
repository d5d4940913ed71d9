# Published quenching factors of NaI:Tl, as [recoil energy in keV, light as a fraction of an electron's].
# All are taken to be on a scale that is linear through anchor_kev. COSINE-100 states this; for the others it
# is assumed, because most groups calibrate at 57.6 or 59.5 keV.
anchor_kev: 59.5
sets:
  # Read off the smooth curves of COSINE-100 Collaboration, Science Advances 11, eadv6503 (2025),
  # arXiv:2409.13226 (CC BY 4.0). Their lowest measured sodium recoil is at 3.8 keV.
  cosine100:
    title: COSINE-100
    curve: true
    Na-23: [[0.48, 0.0870], [2, 0.1075], [5, 0.1238], [10, 0.1387], [20, 0.1568], [50, 0.1884], [100, 0.2218], [190, 0.2641]]
    I-127: [[0.28, 0.0295], [2, 0.0392], [10, 0.0494], [20, 0.0545], [50, 0.0621], [90, 0.0674]]
  # The constants that DAMA uses, as the notes to COSINE-100's data give them.
  dama:
    title: DAMA
    curve: true
    Na-23: [[1, 0.30], [200, 0.30]]
    I-127: [[1, 0.09], [200, 0.09]]
  # The rest are selected points, second-hand from the compilation in mjzurowski/sgm, which has no errors.
  bignell2021: # arXiv:2102.02833, the experiment whose data Spinks et al. use
    title: Bignell 2021
    Na-23: [[36, 0.160], [58, 0.198], [71, 0.235], [86, 0.194], [107, 0.227], [179, 0.255], [401, 0.305]]
  cintas2021: # J. Phys. Conf. Ser. 2156, 012065
    title: Cintas 2021
    Na-23: [[14.3, 0.113], [21.9, 0.166], [32.3, 0.190], [74.3, 0.231]]
  joo2019: # arXiv:1809.10310
    title: Joo 2019
    Na-23: [[8.7, 0.096], [14.8, 0.113], [30.1, 0.172], [62.6, 0.181], [151.6, 0.229]]
  stiegler2017: # arXiv:1706.07494
    title: Stiegler 2017
    Na-23: [[7.3, 0.080], [17.7, 0.105], [31.4, 0.152], [47.7, 0.180]]
  xu2015: # arXiv:1503.07212
    title: Xu 2015
    Na-23: [[5.7, 0.133], [8.8, 0.129], [14.3, 0.159], [29, 0.188], [51.8, 0.207]]
