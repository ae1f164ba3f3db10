# This machine, as without a cluster file, but with the workers' shape chosen by hand.

kind: local

options:
  n_workers: 2 # processes; default: one for every 8 cores, or one for each core for Python code
  threads_per_worker: 1 # default: the cores, shared evenly
  memory_limit: 2GB # of one process; default: the machine's, shared evenly
