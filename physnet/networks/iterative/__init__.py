"""What the nonlinear networks and the circuits share. Both iterate on a sum of local terms."""
