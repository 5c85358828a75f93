"""`physnet train`, `predict` and `export`: a user's own network, and own examples."""
