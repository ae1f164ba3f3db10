# The steps of one study, or of one value of a sweep.
#
# Snakemake deletes a failed rule's outputs, so the stores are not outputs: each rule has a completion
# file, which exists if the store behind it is whole and up to date.


rule make_records:
    output:
        jobs.done("records"),
    log:
        jobs.log("records"),
    threads: workflow.cores
    message:
        "{wildcards.study}: records"
    run:
        jobs.perform("records", wildcards.study)


rule compute_reference:
    input:
        jobs.needs("reference"),
    output:
        jobs.done("reference"),
    log:
        jobs.log("reference"),
    # Ahead of the replications, so that a model without an exact filter fails early.
    priority: 1
    threads: workflow.cores
    message:
        "{wildcards.study}: reference"
    run:
        jobs.perform("reference", wildcards.study)


# One job for all the values of a sweep, which share its Dask cluster.
rule run_replications:
    input:
        jobs.needs("replications"),
    output:
        jobs.done("replications"),
    log:
        jobs.log("replications"),
    threads: workflow.cores
    message:
        "{wildcards.study}: replications"
    run:
        jobs.perform("replications", wildcards.study)


rule summarise_errors:
    input:
        jobs.needs("summary"),
    output:
        jobs.done("summary"),
    log:
        jobs.log("summary"),
    threads: workflow.cores
    message:
        "{wildcards.study}: summary"
    run:
        jobs.perform("summary", wildcards.study)


rule write_report:
    input:
        jobs.needs("report"),
    output:
        jobs.done("report"),
    log:
        jobs.log("report"),
    threads: workflow.cores
    message:
        "{wildcards.study}: report"
    run:
        jobs.perform("report", wildcards.study)
