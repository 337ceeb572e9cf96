rule run:
    """One adaptive loop. Its checkpoint is no output, so it outlives a failed job."""
    input:
        made_from("run", lambda step: [paths.CASE.format(run=step.name)]),
    output:
        update(paths.RUN),
    log:
        paths.RUN_LOG,
    wildcard_constraints:
        run="[a-z0-9_.-]+",
    conda:
        CALL.environment
    threads: lambda w: request(w).threads
    resources:
        mem_mb=lambda w, attempt: request(w, attempt).mem_mb,
        mem_mb_per_cpu=0,  # Slurm's executor would prefer a default of this to `mem_mb`
        runtime=lambda w, attempt: request(w, attempt).minutes,
        attempt=lambda w, attempt: attempt,
        rule=lambda w, rulename: rulename,
    shell:
        job("run {wildcards.run} --rule {resources.rule}", REQUEST, "2> {log:q}")


rule verify:
    """The statements on one run. One that fails is a result, not a failed job."""
    input:
        made_from("verify", lambda step: [paths.RUN.format(run=step.name)]),
    output:
        update(paths.VERDICTS),
        # As an output, the record is waited for where the file system lags.
        update(paths.RECEIPT.format(step="verify/{run}")),
    log:
        paths.VERIFY_LOG,
    wildcard_constraints:
        run="[a-z0-9_.-]+",
    conda:
        CALL.environment
    threads: lambda w: request(w).threads
    resources:
        mem_mb=lambda w, attempt: request(w, attempt).verify_mb,
        mem_mb_per_cpu=0,
        runtime=lambda w, attempt: request(w, attempt).minutes,
        attempt=lambda w, attempt: attempt,
    shell:
        job("verify {wildcards.run}", REQUEST, "> {log:q} 2>&1")


rule batch:
    """Several short runs with their verifications. They are no outputs, so they outlive a failure."""
    input:
        ancient(paths.BATCH_RUNS),
    output:
        touch(paths.BATCH),
    log:
        "results/logs/batch/{batch}.log",
    conda:
        CALL.environment
    threads: lambda w: request(w).threads
    resources:
        mem_mb=lambda w, attempt: request(w, attempt).mem_mb,
        mem_mb_per_cpu=0,
        runtime=lambda w, attempt: request(w, attempt).minutes,
        attempt=lambda w, attempt: attempt,
    shell:
        job("batch {wildcards.batch}", REQUEST, "2> {log:q}")
