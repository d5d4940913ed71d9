"""What the Snakefile needs to know: each job's files, settings, code and resources."""
