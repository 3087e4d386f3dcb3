"""What the clients' settings are made from."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from coalescer.config import roots
from coalescer.config.addresses import Address, BaseUrl
from coalescer.config.outbound import Outbound
from coalescer.transport.ca.authority import Authority


class Context(NamedTuple):
    environ: Mapping[str, str]  # as the command would have had it
    arguments: Sequence[str]
    origins: list[BaseUrl]  # the targets'
    forward: Address
    schemes: tuple[str, ...]  # those that are sent to the forward port
    outbound: Outbound
    authority: Authority

    def bundle(self, name: str, own_roots: bytes) -> Path:
        """A file with the roots that a client had, and our authority."""
        content = roots.bundle(own_roots, self.authority.certificate)
        return self.authority.publish(f"{name.lower()}.pem", content)

    def find(self, program: str) -> str | None:
        """The command itself if it has that name, perhaps with a version, or the one on PATH."""
        if self.arguments and Path(self.arguments[0]).name.rstrip("0123456789.") == program:
            program = self.arguments[0]
        return shutil.which(program, path=self.environ.get("PATH", ""))
