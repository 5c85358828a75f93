"""Linear and Newton solvers. They know matrices, not learning, and are not public."""
