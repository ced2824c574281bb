"""What a reader has to say about how it read a file."""

from dataclasses import dataclass, field

from gpu_rbergomi.errors import AssumptionWarning, warn


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    """Everything, in order."""
    doubts: list[str] = field(default_factory=list)
    """Those of the notes that could mean a wrong price."""

    def note(self, line: str) -> None:
        if line not in self.notes:
            self.notes.append(line)

    def doubt(self, line: str) -> None:
        self.note(line)
        if line not in self.doubts:
            self.doubts.append(line)

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.doubts))

    def warn(self) -> None:
        for line in self.doubts:
            warn(line, AssumptionWarning)
