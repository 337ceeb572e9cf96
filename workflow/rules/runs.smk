rule run:
    """One adaptive loop. Its checkpoint is no output, so it outlives a failed job."""
    input:
        CALL.run_inputs,
    output:
        paths.RUN,
    log:
        paths.RUN_LOG,
    conda:
        "../../environment.yml"
    threads: CALL.threads
    resources:
        mem_mb=CALL.memory,
        runtime=CALL.minutes,
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs run/{wildcards.run} {threads} 2> {log:q}'


rule verify:
    """The statements on one run. One that fails is a result, not a failed job."""
    input:
        CALL.verify_inputs,
    output:
        paths.VERDICTS,
        # As an output, it is waited for where the file system lags.
        paths.RECEIPT.format(step="verify/{run}"),
    log:
        paths.VERIFY_LOG,
    conda:
        "../../environment.yml"
    threads: CALL.threads
    resources:
        mem_mb=CALL.verify_memory,
        runtime=CALL.minutes,
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs verify/{wildcards.run} {threads} > {log:q} 2>&1'
