# What Spinks et al. measured, as far as their text and their table of event counts give it.
# The AUCs of the other bins are only in a figure. All are in sample, with Poisson-propagated errors.
light_yield_pe_per_kev: 1.8
counts:
  - {e_low_kev: 2, e_high_kev: 5, n_nr: 1255, n_er: 401}
  - {e_low_kev: 5, e_high_kev: 10, n_nr: 1431, n_er: 604}
  - {e_low_kev: 10, e_high_kev: 15, n_nr: 1225, n_er: 633}
  - {e_low_kev: 15, e_high_kev: 20, n_nr: 945, n_er: 731}
  - {e_low_kev: 20, e_high_kev: 25, n_nr: 661, n_er: 801}
  - {e_low_kev: 25, e_high_kev: 30, n_nr: 540, n_er: 815}
  - {e_low_kev: 30, e_high_kev: 35, n_nr: 425, n_er: 886}
  - {e_low_kev: 35, e_high_kev: 40, n_nr: 356, n_er: 972}
auc:
  - {e_low_kev: 2, e_high_kev: 5, method: lnmt, auc: 0.534, auc_error: 0.022}
  - {e_low_kev: 2, e_high_kev: 5, method: llr, auc: 0.597, auc_error: 0.021}
  - {e_low_kev: 35, e_high_kev: 40, method: lnmt, auc: 0.921, auc_error: 0.012}
  - {e_low_kev: 35, e_high_kev: 40, method: llr, auc: 0.931, auc_error: 0.010}
  - {e_low_kev: 35, e_high_kev: 40, method: lc, auc: 0.969, auc_error: 0.007}
