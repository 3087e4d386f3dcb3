"""wget reads one file of the user's, so ours begins with a copy of that."""

import os
import re
from pathlib import Path

from coalescer.app.run.clients.context import Context
from coalescer.config import roots
from coalescer.transport.ca import client_files

_OWN_ROOTS = re.compile(rb"(?im)^[ \t]*ca[-_]?certificate[ \t]*=[ \t]*(.*?)\s*$")


def variables(context: Context) -> dict[str, str]:
    environ = context.environ
    home = environ.get("HOME") or os.path.expanduser("~")
    try:
        own = Path(environ.get("WGETRC") or f"{home}/.wgetrc").read_bytes()
    except OSError:
        if environ.get("WGETRC"):  # wget will say so, or the command makes the file later
            return {}
        own = b""
    system = roots.read(environ.get("SYSTEM_WGETRC", "/etc/wgetrc"))
    named = [os.fsdecode(place) for place in _OWN_ROOTS.findall(system + b"\n" + own)]
    # wget adds this file to the system's roots.
    own_roots = roots.read(re.sub("^~(?=/)", lambda _: home, named[-1])) if named else b""
    content = own + b"\n" + client_files.wgetrc(context.bundle("wget", own_roots))
    # The user's file may hold a password.
    return {"WGETRC": str(context.authority.publish("wget/wgetrc", content, is_private=bool(own)))}
