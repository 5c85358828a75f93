"""Transistor networks that learn the tasks of the published machines."""
