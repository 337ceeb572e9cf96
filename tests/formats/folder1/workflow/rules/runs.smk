rule run:
    """One adaptive loop. Its checkpoint is no output, so it outlives a failed job."""
    input:
        # The name holds a fingerprint of the case and of its geometry.
        ancient(paths.CASE),
    output:
        paths.RUN,
    log:
        paths.RUN_LOG,
    conda:
        "../../environment.yml"
    threads: run_threads
    resources:
        mem_mb=run_memory,
        runtime=run_minutes,
    params:
        code=code_digest("numerics"),
    shell:
        '"$THBCORE_PYTHON" -m thbcore run {input:q} -o {output:q} --resume-or-restart'
        " --threads {threads} 2> {log:q}"


rule verify:
    """The statements on one run. One that fails is a result, not a failed job."""
    input:
        paths.RUN,
    output:
        paths.VERDICTS,
    log:
        paths.VERIFY_LOG,
    conda:
        "../../environment.yml"
    threads: run_threads
    resources:
        mem_mb=run_memory,
        runtime=run_minutes,
    params:
        code=code_digest("verification"),
    shell:
        '"$THBCORE_PYTHON" -m thbcore verify {input:q} --record {output:q}'
        " --threads {threads} > {log:q} 2>&1"
