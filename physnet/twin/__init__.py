"""Fitting a network, and a machine's flaws, to measurements."""
