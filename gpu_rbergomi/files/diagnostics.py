"""What a reader says of a file: its notes, and the assumptions that it warns of."""

from dataclasses import dataclass, field

from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.wording import argument


@dataclass
class Diagnostics:
    notes: list[str] = field(default_factory=list)
    """Everything, in order."""
    warnings: list[str] = field(default_factory=list)
    """Those of the notes that could mean a wrong price."""
    is_strict: bool = False

    def note(self, line: str) -> None:
        if line not in self.notes:
            self.notes.append(line)

    def warning(self, line: str) -> None:
        self.note(line)
        if line not in self.warnings:
            self.warnings.append(line)

    def say(self, line: str, is_doubtful: bool) -> None:
        (self.warning if is_doubtful else self.note)(line)

    def copy(self) -> "Diagnostics":
        return Diagnostics(list(self.notes), list(self.warnings), self.is_strict)

    def refuse_if_strict(self) -> None:
        if self.is_strict and self.warnings:
            raise InputError(
                "\n".join([f"{argument('strict', True)} allows no assumption:", *self.warnings])
            )

    def warn(self) -> None:
        self.refuse_if_strict()
        for line in self.warnings:
            warn(line, AssumptionWarning)
