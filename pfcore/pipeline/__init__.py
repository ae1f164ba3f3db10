"""Run the steps of a study that are still to do, for Snakemake, `pfcore run` and `run_study` alike."""
