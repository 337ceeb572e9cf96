REQUEST = (
    "--threads {threads} --megabytes {resources.mem_mb} --attempt {resources.attempt}"
)


def job(*words):
    """The command of a rule. If the job fails, its exit status is recorded for the report."""
    python = '"$THBCORE_PYTHON" -m'
    on_failure = ["||", python, "thbcore.studies.bookkeeping.failures {log:q} $?"]
    return " ".join([python, "thbcore.workflow.jobs", *words, *on_failure])


def request(wildcards, attempt=1):
    """The threads, memory and time of a job. Each retry gets more."""
    return CALL.requests.of_job(dict(wildcards.items())).at(attempt)


def timeless(files):
    """Inputs whose times do not count, unless jobs are forced, which all later jobs must follow."""
    return files if CALL.settings.forced else [ancient(file) for file in files]


def made_from(kind, files_of):
    """The input function of a rule, from a function that lists the files of one of its steps.

    Snakemake judges results by their times, which a copy spoils and an upgrade leaves alone. So one
    more input tells it what their content says. For a step that is due, that is the stamp, which is
    newer than every result. For a finished step it is a file that never exists: Snakemake then
    passes over the rule, and takes the result as a given file that it neither deletes nor touches.
    """

    def inputs(wildcards):
        step = Step(kind, *wildcards)
        if CALL.is_due(step):
            return [*files_of(step), paths.STAMP, *CALL.batch_before(step)]
        if CALL.is_asked_for(step):
            return [*timeless(files_of(step)), ancient(paths.STAMP)]
        return f"{paths.STAMP}.never"

    return inputs


def record_of_folder(wildcards):
    """The record of the job that makes a folder of figures. A wrong name is refused early."""
    folder = Path(wildcards.folder)
    slug = study_links(CALL.plan.names).get(folder.name, folder.name)
    step = Step("paper") if wildcards.folder == "paper" else Step("study", slug)
    if CALL.is_due(step):
        return step.targets
    path = paths.RESULTS / folder / wildcards.get("file", "")
    or_exit(lambda: paths.check_listed(path))
    return timeless(step.targets)
