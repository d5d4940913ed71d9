# Snakemake reads this for every run. It sets no resources, which would replace those of a site's profile.
rerun-incomplete: true
scheduler: greedy
