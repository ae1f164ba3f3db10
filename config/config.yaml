# What `snakemake` runs unless `--config` says otherwise. Paths are relative to the working folder.

# `--config study=my.yaml` runs that study instead.
studies:
  - config/studies/fourth_moment.yaml
  - config/studies/interventions.yaml

# Each study gets a folder of its name in here.
results: results

# A cluster file, such as config/clusters/slurm.yaml. Without one, `--cores` local workers are started.
# `--config scheduler=tcp://head:8786` uses a Dask scheduler that is already running.
cluster: null
