# snakemake --profile profiles/slurm --config studies=config/cluster.yaml
executor: slurm
jobs: 200
local-cores: 2
retries: 2 # each retry doubles memory and time, and goes on from the checkpoint
latency-wait: 60
# Most clusters want these two as well:
# default-resources:
#   slurm_account: my-account
#   slurm_partition: my-partition
