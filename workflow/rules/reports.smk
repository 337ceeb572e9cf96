localrules:
    tables,
    study,
    paper,
    report,


rule tables:
    input:
        CALL.inputs("tables"),
    output:
        report(paths.SUMMARY, category="Tables"),
        report(paths.ITERATIONS, category="Tables"),
        report(paths.RESOURCES, category="Tables"),
    log:
        "results/logs/tables.log",
    conda:
        "../../environment.yml"
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs tables 2> {log:q}'


rule study:
    """The convergence, contraction, efficiency and constants reports of one study."""
    input:
        CALL.inputs("study/{study}"),
    output:
        report(
            directory(paths.STUDY),
            patterns=["{name}.png"],
            category="Studies",
            subcategory="{study}",
        ),
    log:
        paths.STUDY_LOG,
    conda:
        "../../environment.yml"
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs study/{wildcards.study} 2> {log:q}'


rule paper:
    """The figures of the method itself."""
    input:
        CALL.inputs("paper"),
    output:
        report(directory(paths.PAPER), patterns=["{name}.png"], category="The method"),
    log:
        "results/logs/paper.log",
    conda:
        "../../environment.yml"
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs paper 2> {log:q}'


rule report:
    input:
        CALL.inputs("report"),
    output:
        paths.REPORT,
    log:
        "results/logs/report.log",
    conda:
        "../../environment.yml"
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs report 2> {log:q}'
