"""Pictures. Those by matplotlib draw on `ax`, or on a new figure, and return the figure."""

from physnet.plot.charts import confusion, learning_curves, response
from physnet.plot.networks import animate, displacement, network, strain
from physnet.plot.page import Page, show

__all__ = [
    "Page",
    "animate",
    "confusion",
    "displacement",
    "learning_curves",
    "network",
    "response",
    "show",
    "strain",
]
