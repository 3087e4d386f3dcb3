"""Java takes its proxy and its roots from system properties, which JAVA_TOOL_OPTIONS can set.

Where ours would cost it a setting of its own, it is left alone, and its calls pass the proxy by.
"""

import re
import shlex
from pathlib import Path

from coalescer.app.run.clients.context import Context
from coalescer.config import roots
from coalescer.config.addresses import BaseUrl
from coalescer.config.settings import proxy_address
from coalescer.transport.ca import keystore

_VARIABLE = "JAVA_TOOL_OPTIONS"
# These outrank it, as the command line does. Start scripts pass the last one on.
_OUTRANKING = ("JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "JAVA_OPTS")
_STORE = "javax.net.ssl.trustStore"
_OTHER_PROXIES = {"proxyHost", "socksProxyHost", "java.net.useSystemProxies"}
_ANY_SETTING = re.compile(r"-D(?:[\w.]*[pP]roxyHost=|java\.net\.useSystemProxies|" + _STORE + ")")
_OPTION = re.compile(r"""(?:[^\s'"]|'[^']*'|"[^"]*")+""")
_QUOTED = re.compile(r"""(['"])(.*?)\1""")
_NEVER_PROXIED = re.compile(r"localhost|127\..*|::1|0\.0\.0\.0")  # unless nonProxyHosts is empty


def variables(context: Context) -> dict[str, str]:
    before = context.environ.get(_VARIABLE, "")
    own = _properties(before)
    outranking = [*context.arguments, *(context.environ.get(name, "") for name in _OUTRANKING)]
    if any(map(_ANY_SETTING.search, outranking)) or _has_another_proxy(own, context):
        return {}
    try:
        bundle = roots.bundle(_own_roots(own, context), context.authority.certificate)
    except (OSError, ValueError):
        return {}
    store = keystore.from_pem(bundle, own.get(f"{_STORE}Password", keystore.USUAL_PASSWORD))
    ours = {_STORE: str(context.authority.publish("java.jks", store))}
    for scheme in context.schemes:
        ours[f"{scheme}.proxyHost"] = context.forward.host
        ours[f"{scheme}.proxyPort"] = str(context.forward.port)
    if "http.nonProxyHosts" not in own and _needs_loopback_proxied(context):
        ours["http.nonProxyHosts"] = ""
    options = (shlex.quote(f"-D{name}={value}") for name, value in ours.items())
    return {_VARIABLE: " ".join([before, *options]).lstrip()}  # the last of a name wins


def _properties(options: str) -> dict[str, str]:
    words = (_QUOTED.sub(r"\2", word) for word in _OPTION.findall(options))
    pairs = (word[2:].partition("=") for word in words if word.startswith("-D"))
    return {name: value for name, _, value in pairs}


def _has_another_proxy(own: dict[str, str], context: Context) -> bool:
    """Another than the one through which the forward port would send its calls."""
    for scheme in context.schemes:
        if host := own.get(f"{scheme}.proxyHost"):
            outbound = getattr(context.outbound, scheme)
            named = f"{host}:{own.get(f'{scheme}.proxyPort')}"
            if not outbound or str(proxy_address(outbound)) != named:
                return True
    return bool(own.keys() & _OTHER_PROXIES)


def _needs_loopback_proxied(context: Context) -> bool:
    """For a target there, unless its other calls to loopback would then leave the machine."""
    local = [BaseUrl(scheme, "localhost", 0, "") for scheme in context.schemes]
    has_target = any(_NEVER_PROXIED.fullmatch(origin.host) for origin in context.origins)
    return has_target and not any(map(context.outbound.proxy_for, local))


def _own_roots(own: dict[str, str], context: Context) -> bytes:
    if own.get(f"{_STORE}Type", "jks").lower() not in ("jks", "pkcs12"):
        raise ValueError("not a store in a file")
    stores = [Path(own[_STORE])] if _STORE in own else _default_stores(context)
    password = own.get(f"{_STORE}Password")
    found = [keystore.to_pem(store.read_bytes(), password) for store in stores]
    return roots.bundle(*found) if found else roots.system()


def _default_stores(context: Context) -> list[Path]:
    """Of each Java that the command may start. People add their company's root to these."""
    homes = [Path(java).resolve().parent.parent for java in [context.find("java")] if java]
    homes += map(Path, filter(None, [context.environ.get("JAVA_HOME")]))
    stores = []
    for home in homes:
        folders = (home / "lib/security", home / "jre/lib/security")
        files = (folder / name for name in ("jssecacerts", "cacerts") for folder in folders)
        stores += [file for file in files if file.is_file()][:1]
    return stores
