"""Reading case, study and geometry files, in the forms in which people type and save them.

`text` turns a file into plain values, `schema` checks each key alone, `resolve` combines the keys
into a `Case`, and `load` checks that case's map, data and first mesh.
"""
