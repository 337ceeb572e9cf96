"""What only the study folders, the pickles and the stored runs of earlier releases need.

`modules.py` answers when Python is asked for a module that an earlier release had, and the reader
of runs asks `formats.py` when a file is old. Only then are the other files loaded.
"""
