"""Minima of an energy under constraints, by Newton's method.

`newton.py` has the method, and `problem.py` what it asks of an energy. `compiled.py` answers in
kernels, and `plain.py` in torch. `minimiser.py` runs either on a batch.
"""
