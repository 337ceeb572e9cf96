# `snakemake --cores N` makes results/report.html from the studies in config/config.yaml.
# The rules come from the installed package. Rules of your own can follow them.

from thbcore.workflow import RULES


include: RULES


rule all:
    default_target: True
    input:
        "results/report.html",
