"""Pictures. Each function draws on `ax`, or on a new figure, and returns the figure."""

from physnet.plot.charts import confusion, learning_curves
from physnet.plot.networks import animate, displacement, network, strain

__all__ = ["animate", "confusion", "displacement", "learning_curves", "network", "strain"]
