"""Image classification by a flow or a layered network."""
