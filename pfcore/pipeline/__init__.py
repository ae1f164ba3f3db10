"""The steps of a study and what is left of them. Snakemake, `pfcore run` and `run_study` all come here."""
