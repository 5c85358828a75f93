"""Sparse and dense linear systems."""
