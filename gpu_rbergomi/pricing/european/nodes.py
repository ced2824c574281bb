"""What it is to read options off a few simulated ones, the *nodes*, of a smile or a surface."""

from typing import NamedTuple, Protocol

from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.models.table import ModelTable


class NodeVols(NamedTuple):
    """For each model and node, with the models end to end."""

    vol: Floats
    errors: Floats
    """Two rows: the standard error, and the size of the bias."""
    is_doubted: Flags | None
    """Which are not `ok`. None if all are."""


class Reading(NamedTuple):
    """The same for each model and option. The bias does not have the gap."""

    vol: Floats
    errors: Floats
    gap: Floats
    """Infinite where a node that it took is not `ok`."""


class Placed(Protocol):
    """Nodes, under some models."""

    @property
    def log_strike(self) -> Floats | None:
        """Of each model's nodes, if they move with the model."""

    def read(self, known: NodeVols) -> Reading: ...

    def straight(self, values: Floats) -> Floats:
        """Reads off anything else that the nodes have in a last axis, as it does their errors."""

    def nearest(self) -> Integers:
        """Each option's nearest node."""


class Nodes(Protocol):
    """A way to read some options off others. It holds nothing of a model, and only arrays."""

    def under(self, models: ModelTable) -> Placed: ...


class Layout(NamedTuple):
    options: Integers
    """Those of a worklist that it gives."""
    nodes: Nodes | None
    """None if the options are simulated themselves."""
    worklist: Worklist
    """What is to be simulated."""
