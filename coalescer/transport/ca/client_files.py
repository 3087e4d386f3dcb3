"""Settings that name a bundle, for the clients that take it from no variable."""

import os
import re
from pathlib import Path


def wgetrc(bundle: Path) -> bytes:
    return b"ca_certificate = " + os.fsencode(bundle) + b"\n"


def php_ini(bundle: Path, setting: str = "curl.cainfo") -> bytes:
    escaped = re.sub(r'[\\"$]', r"\\\g<0>", str(bundle))
    return os.fsencode(f'{setting} = "{escaped}"\n')
