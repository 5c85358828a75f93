"""Images, and the paper's random tasks."""

from physnet.datasets.images import Images, mnist
from physnet.datasets.tasks import Task, flow_task, spring_task

__all__ = ["Images", "Task", "flow_task", "mnist", "spring_task"]
