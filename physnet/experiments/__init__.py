"""What the commands run. The command line is the public face of this package."""
