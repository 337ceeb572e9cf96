"""Formulas such as a problem's data: parsing, differentiating, bounding and evaluating them.

Start with `graph`, which defines an expression, `grammar`, which reads one from text, and
`program`, which evaluates it. `passes` and `machine` make evaluation on large arrays
fast. `features` finds the places where an expression is hard to integrate.
"""
