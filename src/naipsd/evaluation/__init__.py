"""Folds, ROC curves, AUC and its errors, working points and bias checks."""
