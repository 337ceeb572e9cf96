"""What only the study folders and the pickles of earlier releases need.

No other package imports this one. `modules.py` answers when Python is asked for a module that an
earlier release had, and only then are the other files loaded.
"""
