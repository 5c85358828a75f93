"""Steady states of currents that have no energy, by Newton's method on Kirchhoff's law.

`equations.py` has the matrices, `continuation.py` the method, and `system.py` what it asks of a
circuit. `compiled.py` answers in kernels, and `plain.py` in torch. `root_finder.py` runs either on
a batch.
"""
