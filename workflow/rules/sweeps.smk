# What a sweep adds to its sub-studies: their summaries side by side, and a report along the swept values.


rule join_summaries:
    input:
        jobs.needs("joint_summary"),
    output:
        jobs.done("joint_summary"),
    log:
        jobs.log("joint_summary"),
    threads: workflow.cores
    message:
        "{wildcards.study}: joint summary"
    run:
        jobs.perform("joint_summary", wildcards.study)


rule write_joint_report:
    input:
        jobs.needs("joint_report"),
    output:
        jobs.done("joint_report"),
    log:
        jobs.log("joint_report"),
    threads: workflow.cores
    message:
        "{wildcards.study}: joint report"
    run:
        jobs.perform("joint_report", wildcards.study)
