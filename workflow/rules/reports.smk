localrules:
    tables,
    study,
    paper,
    figures,
    figure,
    report,


rule tables:
    input:
        made_from("tables", CALL.verdicts),
    output:
        report(paths.SUMMARY, category="Tables"),
        report(paths.ITERATIONS, category="Tables"),
        report(paths.RESOURCES, category="Tables"),
    log:
        "results/logs/tables.log",
    conda:
        CALL.environment
    shell:
        job("tables 2> {log:q}")


rule study:
    """The convergence, contraction, efficiency and constants reports of one study."""
    input:
        made_from("study", CALL.verdicts),
    output:
        update(paths.RECEIPT.format(step="study/{study}")),
    log:
        paths.STUDY_LOG,
    wildcard_constraints:
        study="[a-z0-9_-]+",
    conda:
        CALL.environment
    shell:
        job("study {wildcards.study} 2> {log:q}")


rule paper:
    """The figures of the method itself."""
    input:
        made_from("paper", lambda step: []),
    output:
        update(paths.RECEIPT.format(step="paper")),
    log:
        "results/logs/paper.log",
    conda:
        CALL.environment
    shell:
        job("paper 2> {log:q}")


rule figure:
    """A figure or table by its name. The rule `study` or `paper` writes it, and this hands it on."""
    input:
        record_of_folder,
    output:
        report(
            update("results/{folder}/{file}"),
            category="Figures",
            subcategory="{folder}",
        ),
    log:
        "results/logs/figure/{folder}/{file}.log",
    wildcard_constraints:
        folder=r"paper|studies/[\w-]+",
        file=r"[^/]+\.(pdf|png|csv|tex|json|gif)",
    conda:
        CALL.environment
    shell:
        job("figure {wildcards.folder}/{wildcards.file:q} 2> {log:q}")


rule figures:
    """The same for a whole folder of figures."""
    input:
        record_of_folder,
    output:
        update(directory("results/{folder}")),
    log:
        "results/logs/figure/{folder}.log",
    wildcard_constraints:
        folder=r"paper|studies/[\w-]+",
    conda:
        CALL.environment
    shell:
        job("figure {wildcards.folder} 2> {log:q}")


rule report:
    """The page. To start Python only once, it also makes the tables and figures that are due."""
    input:
        made_from("report", CALL.parts),
    output:
        paths.REPORT,
    log:
        "results/logs/report.log",
    conda:
        CALL.environment
    threads: lambda w: CALL.settings.local_cores
    shell:
        job("report --threads {threads} 2> {log:q}")
