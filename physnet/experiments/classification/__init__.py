"""Image classification by a flow, a layered or a convolutional network."""
