# Memory and run time come from the rules. There are no default-resources here, so those of your site, or of
# the command line, can give the account and partition: docs/clusters.md.
executor: slurm
jobs: 100
local-cores: 2
retries: 2
latency-wait: 60
