rule run:
    """One adaptive loop. Its checkpoint is no output, so it outlives a failed job."""
    input:
        CALL.run_inputs,
    output:
        paths.RUN,
    log:
        paths.RUN_LOG,
    wildcard_constraints:
        run="[a-z0-9_.-]+",
    conda:
        CALL.environment
    threads: CALL.requests.threads
    resources:
        mem_mb=CALL.requests.memory,
        runtime=CALL.requests.minutes,
        attempt=CALL.requests.attempt,
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs run/{wildcards.run} {threads} {resources.mem_mb} {resources.attempt} 2> {log:q}'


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
    wildcard_constraints:
        run="[a-z0-9_.-]+",
    conda:
        CALL.environment
    threads: CALL.requests.threads
    resources:
        mem_mb=CALL.requests.verify_memory,
        runtime=CALL.requests.minutes,
        attempt=CALL.requests.attempt,
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs verify/{wildcards.run} {threads} {resources.mem_mb} {resources.attempt} > {log:q} 2>&1'


rule batch:
    """Several short runs with their verifications."""
    output:
        touch(paths.BATCH),
    log:
        "results/logs/batch/{batch}.log",
    conda:
        CALL.environment
    threads: CALL.requests.threads
    resources:
        mem_mb=CALL.requests.memory,
        runtime=CALL.requests.minutes,
        attempt=CALL.requests.attempt,
    shell:
        '"$THBCORE_PYTHON" -m thbcore.workflow.jobs batch/{wildcards.batch} {threads} {resources.mem_mb} {resources.attempt} 2> {log:q}'
