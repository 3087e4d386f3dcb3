"""Puts the start-up hook, `sitecustomize.py`, first on the command's PYTHONPATH."""

import os
from collections.abc import Mapping
from pathlib import Path

from coalescer.app.run.clients.context import Context
from coalescer.config import roots

_HOOK = Path(__file__).with_name("sitecustomize.py")


def variables(context: Context, bundles: Mapping[str, str]) -> dict[str, str]:
    """`bundles` are the bundle variables that the command gets."""
    settings = {
        "forward": tuple(context.forward),
        "origins": [(origin.host, origin.port) for origin in context.origins],
        "authority": str(context.authority.certificate_file),
        "system_bundle": str(context.bundle("system", roots.system())),
        "bundles": {name: (path, context.environ.get(name)) for name, path in bundles.items()},
    }
    source = _HOOK.read_text().replace("RUN = {}", f"RUN = {settings!a}", 1)
    folder = context.authority.publish(f"python/{_HOOK.name}", source.encode()).parent
    paths = filter(None, [str(folder), context.environ.get("PYTHONPATH")])
    return {"PYTHONPATH": os.pathsep.join(paths)}
