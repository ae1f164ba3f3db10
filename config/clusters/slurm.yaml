# Run a study's Dask workers as Slurm jobs:
#
#   pfcore run my.yaml --cluster config/clusters/slurm.yaml
#   snakemake --cores 1 --config study=my.yaml cluster=config/clusters/slurm.yaml
#
# Start it on a node that can submit jobs and that the compute nodes can reach. See docs/clusters.md.

kind: slurm # or pbs, sge, lsf, oar, moab, htcondor

jobs: 2 # or {minimum: 0, maximum: 50}, to grow and shrink with the work

wait: 1h # give up after this long without any worker; raise it for a slow queue

lifetime: 55m # a worker retires before its job's walltime, and a new job takes its place

# Passed to dask_jobqueue.SLURMCluster.
options:
  cores: 1 # of one job; each is a thread, or for Python code a process
  memory: 2GB # of one job; `pfcore plan` says what one replication needs
  walltime: "01:00:00"

  # queue: normal
  # account: my-project
  # job_extra_directives: ["--constraint=icelake"] # numbers repeat bit for bit on one CPU type
  # job_script_prologue: ["module load python"]
  # python: /path/on/the/nodes/bin/python # default: this one; it needs the same pfcore

  # The network that joins this node to the compute nodes (see `ip address`). Without it, the scheduler
  # listens on every interface. Use `lo` when Slurm runs on this machine alone.
  # interface: ib0

  # Connections use TLS with keys made for the run, because whoever reaches an open scheduler can run
  # code as you. The nodes read the keys from shared_temp_directory.
  # shared_temp_directory: ~/.pfcore/jobs
  # log_directory: ~/.pfcore/jobs
