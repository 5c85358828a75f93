"""Files in and out. The public functions are exported by `physnet` itself."""
