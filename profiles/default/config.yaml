# Snakemake applies this profile to every call in this folder.
keep-going: true # one failed run does not stop the others
rerun-incomplete: true # after a crash, runs go on from their checkpoints
nolock: true # thbcore keeps a second call out by itself, and leaves nothing to unlock
scheduler: greedy
logger: thbcore # a short terminal; the full log is in .snakemake/log/
