# Convergence studies for particle filters: records -> reference -> replications -> summary -> report.
#
#   snakemake --cores 8
#   snakemake --cores 8 --config study=my.yaml results=out
#   snakemake --cores 8 results/my/rates.csv --config study=my.yaml
#   snakemake --cores 1 --config study=my.yaml scheduler=tcp://head:8786
#   snakemake --cores 1 --config study=my.yaml cluster=config/clusters/slurm.yaml
#
# docs/commands.md shows how a Snakefile of your own takes this one as a module.

from pathlib import Path

from pfcore.pipeline.hosted import jobs_for


configfile: Path(workflow.basedir, "config", "config.yaml")


# Checks the studies and what is stored of them. A bad file stops the run here.
jobs = jobs_for(workflow, config)


rule all:
    input:
        jobs.everything(),
    message:
        "every step is done"


include: "workflow/rules/steps.smk"


onstart:
    jobs.start()


onsuccess:
    jobs.succeed()


onerror:
    jobs.abort()
