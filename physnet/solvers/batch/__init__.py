"""What the two nonlinear solvers share: local terms, their derivatives, and the batch driver."""
