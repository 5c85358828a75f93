"""Experiments on real machines, from work after the paper. Each has `run(study) -> Result`."""
