"""Settings that need packages which are not installed by default."""

import importlib.util

from coalescer.schema.sections import fail


def require(extra: str, module: str, key: str) -> None:
    """Raise ConfigError unless `module` is installed. It is not imported, which takes time."""
    try:
        is_installed = importlib.util.find_spec(module) is not None
    except ImportError:  # of a package above it
        is_installed = False
    if not is_installed:
        message = (
            f"needs the extra `coalescer-proxy[{extra}]`, which is not installed; "
            f"in a clone of the project, run: pip install '.[{extra}]'"
        )
        raise fail(key, message)
