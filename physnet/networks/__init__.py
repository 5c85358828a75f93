"""One physics a file. The public classes are exported by `physnet` itself."""
