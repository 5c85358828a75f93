"""A network's workspaces, kept between calls."""

from collections.abc import Hashable

from physnet.loop.protocol import CompiledSpec, NotCompiledError
from physnet.loop.spec import DataShape, LoopSpec
from physnet.loop.workspace import Workspace

MOST_KEPT = 4  # For batches of different sizes.


class WorkspacePool:
    """It keeps one workspace for each of the latest sizes of batch.

    A caller borrows one, and gives it back when it is done. So threads never share one, and one
    that was interrupted is never used again.
    """

    def __init__(self) -> None:
        self._idle: dict[int, Workspace] = {}
        self._refused: Hashable = None  # The key of the last spec that could not be built.

    def borrow(self, spec: LoopSpec, shape: DataShape) -> Workspace | None:
        """One that serves `spec`, or `None` if that cannot be compiled."""
        key = spec.key
        workspace = self._idle.pop(shape.samples, None)
        if workspace is not None and workspace.key == key:
            return workspace
        if key == self._refused:
            return None
        try:
            return Workspace(spec, shape, shape.samples)
        except NotCompiledError:
            self._refused = key
            return None

    def borrow_any(self, physics: CompiledSpec, batch: int) -> Workspace | None:
        """One that is at hand for this physics, whatever its rule. It can find free states."""
        workspace = self._idle.pop(batch, None)
        if workspace is not None and workspace.physics_key == physics.key:
            return workspace
        return None

    def give_back(self, workspace: Workspace) -> None:
        if not workspace.is_sound:
            return
        self._idle[workspace.batch] = workspace
        if len(self._idle) > MOST_KEPT:
            for batch in list(self._idle)[:-MOST_KEPT]:
                self._idle.pop(batch, None)
