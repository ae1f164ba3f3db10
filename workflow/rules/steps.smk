# A rule for each step of pfcore.pipeline.steps.STEPS. The wildcard is a study's folder: its name, or
# <name>/<key>=<value> for one value of a sweep.
#
# Snakemake deletes a job's outputs before it runs. So the summary, tables, figures and report are outputs,
# and the records, reference and replications, which are resumed and extended, are not.

for step in jobs.rules(ancient):

    rule:
        name:
            step.rule
        input:
            step.inputs,
        output:
            step.marker,
            [directory(path) for path in step.stores],
            [report(path, category="{study}") for path in step.files],
            [report(directory(path), patterns=["{name}.png"], category="{study}") for path in step.figures],
        log:
            step.log,
        wildcard_constraints:
            study=step.studies,
        priority: step.priority
        localrule: step.local
        threads: step.threads
        resources:
            **step.resources,
        params:
            step=step.name,
        message:
            "{wildcards.study}: " + step.name.replace("_", " ")
        run:
            jobs.perform(params.step, wildcards.study, threads)
