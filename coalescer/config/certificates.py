"""TLS contexts from the files that the settings name."""

import functools
import ssl
from pathlib import Path

from coalescer.config.settings import Config, Target, Tls
from coalescer.schema.sections import fail


def server_context(tls: Tls, key: str = "tls") -> ssl.SSLContext:
    _require_readable(tls.cert, f"{key}.cert")
    _require_readable(tls.key, f"{key}.key")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    try:
        # With no password given, OpenSSL would wait for one on the terminal.
        context.load_cert_chain(tls.cert, tls.key, password="")
    except OSError:
        raise fail(key, "expected a PEM certificate and its unencrypted PEM key") from None
    return context


def upstream_context(target: Target) -> ssl.SSLContext | None:
    ca_file, key = target.ca_file, f"targets.{target.name}.ca_file"
    if ca_file is None:
        return _system_context() if target.upstream.scheme == "https" else None
    _require_readable(ca_file, key)
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise fail(key, f"expected PEM certificates in {ca_file}") from None


def check(config: Config) -> None:
    if config.tls:
        server_context(config.tls)
    for name, target in config.targets.items():
        if target.tls:
            server_context(target.tls, f"targets.{name}.tls")
        if target.ca_file:
            upstream_context(target)


@functools.cache
def _system_context() -> ssl.SSLContext:
    return ssl.create_default_context()


def _require_readable(path: Path, key: str) -> None:
    try:
        path.open("rb").close()
    except (OSError, ValueError) as error:
        # Someone may have given a key itself where its path belongs.
        shown = path if len(str(path)) < 150 and not key.endswith(".key") else "the file"
        why = getattr(error, "strerror", "not a path")
        raise fail(key, f"{shown} cannot be read: {why}") from None
