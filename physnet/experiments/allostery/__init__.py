"""Training one network to turn given source values into given target values."""
