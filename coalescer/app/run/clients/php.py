"""PHP's curl takes its roots from an ini file, and ours is read after the user's."""

import os
import subprocess

from coalescer.app.run.clients.context import Context
from coalescer.config import roots
from coalescer.transport.ca import client_files

_SETTINGS = ("openssl.cafile", "curl.cainfo")  # curl takes the first that is set
_QUESTION = "".join(f'echo "\\0", get_cfg_var("{name}");' for name in _SETTINGS) + 'echo "\\0";'
_SECONDS_TO_ANSWER = 5


def variables(context: Context) -> dict[str, str]:
    setting, own_roots = _own_roots(context) or ("curl.cainfo", roots.system())
    content = client_files.php_ini(context.bundle("php", own_roots), setting)
    folder = str(context.authority.publish("php/coalescer.ini", content).parent)
    # An empty entry stands for PHP's own folder, but an empty value for none.
    before = context.environ.get("PHP_INI_SCAN_DIR")
    return {"PHP_INI_SCAN_DIR": folder if before == "" else f"{before or ''}:{folder}"}


def _own_roots(context: Context) -> tuple[str, bytes] | None:
    """Only PHP knows where its ini files are."""
    if not (php := context.find("php")):
        return None
    try:
        answer = subprocess.run(
            [php, "-r", _QUESTION],
            env=context.environ,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_SECONDS_TO_ANSWER,
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    for setting, place in zip(_SETTINGS, answer.split(b"\0")[1:], strict=False):
        if place:
            return setting, roots.read(os.fsdecode(place))
    return None
