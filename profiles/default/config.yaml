cores: all

# Rules run as threads of Snakemake's own process. The libraries are then imported once,
# and no job can outlive a killed run.
force-use-threads: true

# Snakemake's lock survives `kill -9`. pfcore locks each results folder through the operating system.
nolock: true
rerun-incomplete: true

# What is up to date is recorded beside the results, so that they can be moved.
rerun-triggers: [mtime]

# A study's jobs run one at a time, which leaves nothing for a solver to optimise.
scheduler: greedy
quiet: [host, reason]
