"""Steady states of currents that have no energy, by Newton's method on Kirchhoff's law."""
