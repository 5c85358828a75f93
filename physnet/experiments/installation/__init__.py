"""Commands that prepare or check an installation, by running each built-in kind of network."""
