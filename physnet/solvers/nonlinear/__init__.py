"""Minima and steady states, by Newton's method."""
