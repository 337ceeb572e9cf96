"""What the results in a study folder were made from, and who may write them.

The modules here decide which results are up to date, let one call of Snakemake work in the folder
at a time, explain why a job failed, and find the results that are no longer wanted.
"""
