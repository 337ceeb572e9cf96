"""Reading case, study and geometry files, in the forms in which people type and save them.

`text` turns a file into plain values, `schema` checks each key alone, and `resolve` combines the
keys into a `Case` and checks its map, data and first mesh.
"""
