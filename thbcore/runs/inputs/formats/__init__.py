"""The forms of the key `geometry`: shapes, inline patches, and the files of other programs.

Start with `geometry_key.py`. A file is read as the program that it comes from reads it.
"""
