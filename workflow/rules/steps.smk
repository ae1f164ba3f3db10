# The steps of a study. The wildcard is the study's folder: its name, or <name>/<key>=<value> for one value
# of a sweep. What each step does is in pfcore/pipeline/steps.py.
#
# Every job writes a receipt, steps/<step>.json, which later jobs take as their input. Snakemake deletes a
# job's outputs before it runs. So the summary, tables, figures and report are outputs too, but the records,
# reference and replications, which are resumed and extended, are not.


rule make_records:
    input:
        jobs.inputs("records"),
    output:
        jobs.receipt("records"),
    log:
        jobs.log("records"),
    wildcard_constraints:
        study=jobs.studies("records"),
    localrule: jobs.stay_local
    threads: jobs.cores
    resources:
        **jobs.resources("records"),
    message:
        "{wildcards.study}: records"
    run:
        jobs.perform("records", wildcards.study, threads)


rule choose_design:
    input:
        jobs.inputs("design", needs=["records"]),
    output:
        jobs.receipt("design"),
    log:
        jobs.log("design"),
    wildcard_constraints:
        study=jobs.studies("design"),
    localrule: jobs.stay_local
    threads: jobs.cores
    resources:
        **jobs.resources("design"),
    message:
        "{wildcards.study}: design"
    run:
        jobs.perform("design", wildcards.study, threads)


rule compute_reference:
    input:
        jobs.inputs("reference", needs=["records", "design"]),
    output:
        jobs.receipt("reference"),
    log:
        jobs.log("reference"),
    wildcard_constraints:
        study=jobs.studies("reference"),
    localrule: jobs.stay_local
    threads: jobs.cores
    resources:
        **jobs.resources("reference"),
    message:
        "{wildcards.study}: reference"
    run:
        jobs.perform("reference", wildcards.study, threads)


rule run_replications:
    input:
        # Errors are accumulated against the reference, but a new reference does not outdate a replication.
        jobs.inputs("replications", needs=["records", "design"], waits_for=["reference"]),
    output:
        jobs.receipt("replications"),
    log:
        jobs.log("replications"),
    wildcard_constraints:
        study=jobs.studies("replications"),
    localrule: jobs.stay_local
    threads: jobs.cores
    resources:
        **jobs.resources("replications"),
    message:
        "{wildcards.study}: replications"
    run:
        jobs.perform("replications", wildcards.study, threads)


rule examine_losses:
    input:
        jobs.inputs("losses", needs=["records", "design", "reference"], waits_for=["replications"]),
    output:
        jobs.receipt("losses"),
    log:
        jobs.log("losses"),
    wildcard_constraints:
        study=jobs.studies("losses"),
    localrule: jobs.stay_local
    threads: jobs.cores
    resources:
        **jobs.resources("losses"),
    message:
        "{wildcards.study}: rare losses"
    run:
        jobs.perform("losses", wildcards.study, threads)


rule summarise_errors:
    input:
        jobs.inputs("summary", needs=["reference", "replications", "losses"]),
    output:
        jobs.receipt("summary"),
        [directory(path) for path in jobs.targets("summary", "summary.zarr")],
    log:
        jobs.log("summary"),
    wildcard_constraints:
        study=jobs.studies("summary"),
    localrule: jobs.stay_local
    threads: jobs.cores
    resources:
        **jobs.resources("summary"),
    message:
        "{wildcards.study}: summary"
    run:
        jobs.perform("summary", wildcards.study, threads)


rule write_report:
    input:
        jobs.inputs("report", needs=["summary"]),
    output:
        jobs.receipt("report"),
        [report(path, category="{study}") for path in jobs.pages("report")],
        [
            report(directory(path), patterns=["{name}.png"], category="{study}")
            for path in jobs.figures("report")
        ],
    log:
        jobs.log("report"),
    wildcard_constraints:
        study=jobs.studies("report"),
    localrule: jobs.stay_local
    resources:
        **jobs.resources("report"),
    message:
        "{wildcards.study}: report"
    run:
        jobs.perform("report", wildcards.study, threads)


rule join_summaries:
    input:
        jobs.inputs("joint_summary", needs=["summary"]),
    output:
        jobs.receipt("joint_summary"),
        [directory(path) for path in jobs.targets("joint_summary", "summary.zarr")],
    log:
        jobs.log("joint_summary"),
    wildcard_constraints:
        study=jobs.studies("joint_summary"),
    localrule: jobs.stay_local
    resources:
        **jobs.resources("joint_summary"),
    message:
        "{wildcards.study}: joint summary"
    run:
        jobs.perform("joint_summary", wildcards.study, threads)


rule write_joint_report:
    input:
        jobs.inputs("joint_report", needs=["joint_summary", "report"]),
    output:
        jobs.receipt("joint_report"),
        [report(path, category="{study}") for path in jobs.pages("joint_report")],
        [
            report(directory(path), patterns=["{name}.png"], category="{study}")
            for path in jobs.figures("joint_report")
        ],
    log:
        jobs.log("joint_report"),
    wildcard_constraints:
        study=jobs.studies("joint_report"),
    localrule: jobs.stay_local
    resources:
        **jobs.resources("joint_report"),
    message:
        "{wildcards.study}: joint report"
    run:
        jobs.perform("joint_report", wildcards.study, threads)
