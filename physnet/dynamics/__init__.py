"""Learning in continuous time, while the network is still relaxing."""
