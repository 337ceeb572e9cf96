localrules:
    tables,
    study,
    paper,
    report,


rule tables:
    input:
        results_of(PLAN.cases),
    output:
        report("results/summary.csv", category="Tables"),
        report("results/iterations.csv", category="Tables"),
        touch(paths.STAMP.format(step="tables")),
    log:
        "results/logs/tables.log",
    conda:
        "../../environment.yml"
    params:
        config=str(PLAN.config),
        studies=PLAN.digest(),
        code=code_digest("tables"),
    shell:
        '"$THBCORE_PYTHON" -m thbcore.reports tables {params.config:q} 2> {log:q}'


rule study:
    """The convergence, contraction, efficiency and constants reports of one study."""
    input:
        study_results,
    output:
        report(
            directory(paths.STUDY),
            patterns=["{name}.png"],
            category="Studies",
            subcategory="{study}",
        ),
        touch(paths.STAMP.format(step="study-{study}")),
    log:
        "results/logs/study/{study}.log",
    conda:
        "../../environment.yml"
    params:
        config=str(PLAN.config),
        study=study_digest,
        code=[code_digest("tables"), code_digest("figures")],
    shell:
        '"$THBCORE_PYTHON" -m thbcore.reports study {params.config:q} {wildcards.study:q} 2> {log:q}'


rule paper:
    """The figures of the method itself."""
    output:
        report(
            directory("results/paper"), patterns=["{name}.png"], category="The method"
        ),
    log:
        "results/logs/paper.log",
    conda:
        "../../environment.yml"
    params:
        code=[code_digest("numerics"), code_digest("figures")],
    shell:
        '"$THBCORE_PYTHON" -m thbcore.reports paper 2> {log:q}'


rule report:
    input:
        rules.tables.output,
        rules.paper.output,
        expand(rules.study.output, study=PLAN.studies),
    output:
        "results/report.html",
        touch(paths.STAMP.format(step="report")),
    log:
        "results/logs/report.log",
    conda:
        "../../environment.yml"
    params:
        config=str(PLAN.config),
        studies=PLAN.digest(),
        code=code_digest("figures"),
    shell:
        '"$THBCORE_PYTHON" -m thbcore.reports report {params.config:q} 2> {log:q}'
