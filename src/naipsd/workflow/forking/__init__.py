"""Local jobs are forked from one process that has the libraries loaded. No rule knows of it."""
