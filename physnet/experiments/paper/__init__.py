"""The experiments of Stern, Hexner, Rocks and Liu (2021), one a file.

Each has `run(study) -> Result`.
"""
