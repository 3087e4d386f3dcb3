"""What `coalescer run` takes over from its environment, and what it gives the command."""

import dataclasses
import re
import ssl
from collections.abc import Mapping, Sequence
from pathlib import Path

from coalescer.app.run.clients import bundles, java, perl, php, python, wget
from coalescer.app.run.clients.context import Context
from coalescer.config import roots
from coalescer.config.addresses import BaseUrl
from coalescer.config.outbound import Exemption, Outbound
from coalescer.config.settings import PROXY, Config, Target
from coalescer.errors import ConfigError
from coalescer.transport.ca.authority import Authority

_NO_PROXY = ("no_proxy", "NO_PROXY")


def inherit(config: Config, environ: Mapping[str, str], scratch: Path) -> Config:
    """Have the proxy reach and trust what the command would have, unless a setting says how."""
    assert config.forward is not None
    exemptions = tuple(each for name in _NO_PROXY for each in _exemptions(environ, name))
    settings = [config.forward.proxy, *(target.proxy for target in config.targets.values())]
    outbound = Outbound()
    if not all(settings):
        # Some clients send their plain HTTP to HTTPS_PROXY, and would have done so without us.
        http = _proxy(environ, "http" if _takes_plain_http(config, environ) else "https")
        outbound = Outbound(http, _proxy(environ, "https"), exemptions)
    names = filter(environ.get, (*bundles.NAMES, *perl.FILES, *perl.FOLDERS))
    places = {environ[name]: name for name in names}
    ca_file = None
    found = (_read_roots(name, place, scratch / "trial.pem") for place, name in places.items())
    if own_roots := roots.bundle(*found):
        ca_file = scratch / "upstreams.pem"
        ca_file.write_bytes(roots.bundle(roots.trusted(), own_roots))

    def adapt(target: Target) -> Target:
        return dataclasses.replace(
            target,
            proxy=target.proxy or outbound.proxy_for(target.upstream),
            ca_file=target.ca_file or (ca_file if target.upstream.scheme == "https" else None),
        )

    targets = {name: adapt(target) for name, target in config.targets.items()}
    forward = dataclasses.replace(
        config.forward, is_only_way_in=True, inherited=outbound, ca_file=ca_file
    )
    return dataclasses.replace(config, targets=targets, forward=forward)


def for_command(
    config: Config,
    environ: Mapping[str, str],
    forward_url: str,
    authority: Authority,
    arguments: Sequence[str] = (),
    python_hook: bool = True,
) -> dict[str, str]:
    assert config.forward is not None
    forward = BaseUrl.parse(forward_url).address
    schemes = ("https", "http") if _takes_plain_http(config, environ) else ("https",)
    given = {**environ, "NODE_USE_ENV_PROXY": "1"}
    for scheme in schemes:
        given[f"{scheme}_proxy"] = given[f"{scheme.upper()}_PROXY"] = forward_url
    for name in environ.keys() & _NO_PROXY or _NO_PROXY:
        kept = [
            each.text for each in _exemptions(environ, name) if not _hides_a_target(each, config)
        ]
        # axios sends a request to the proxy by itself, and Node would proxy that once more.
        given[name] = ",".join([*kept, str(forward)])
    outbound = config.forward.inherited
    context = Context(environ, arguments, _origins(config), forward, schemes, outbound, authority)
    given |= (bundle_variables := bundles.variables(context))
    for client in (java, perl, php, wget):
        given |= client.variables(context)
    if python_hook:
        given |= python.variables(context, bundle_variables)
    return given


def _takes_plain_http(config: Config, environ: Mapping[str, str]) -> bool:
    """Ruby reads only `http_proxy`, even for HTTPS. So it is set, unless that changes a route."""
    assert config.forward is not None
    if _needs_http_proxy(config, environ):
        return True
    if config.forward.proxy or config.forward.tunnel is not None:
        return False
    return _proxy_text(environ, "http") in ("", _proxy_text(environ, "https"))


def _needs_http_proxy(config: Config, environ: Mapping[str, str]) -> bool:
    if any(origin.scheme == "http" for origin in _origins(config)):
        return True
    # An entry that leaves NO_PROXY may have kept other hosts from the outbound proxy too.
    exemptions = (each for name in _NO_PROXY for each in _exemptions(environ, name))
    has_proxy = any(map(environ.get, _proxy_variables("http")))
    return has_proxy and any(_hides_a_target(each, config) for each in exemptions)


def _origins(config: Config) -> list[BaseUrl]:
    return [origin for target in config.targets.values() for origin in target.origins()]


def _hides_a_target(exemption: Exemption, config: Config) -> bool:
    return any(exemption.covers(origin, loosely=True) for origin in _origins(config))


def _read_roots(variable: str, place: str, trial: Path) -> bytes:
    found = roots.bundle(roots.read(place))
    try:
        if found:
            trial.write_bytes(found)
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(trial)
    except ssl.SSLError:
        raise ConfigError(
            f"{variable}: {place} holds a damaged certificate; mend the file, or unset the "
            "variable for this command"
        ) from None
    return found


def _proxy_variables(scheme: str) -> tuple[str, ...]:
    return f"{scheme}_proxy", f"{scheme.upper()}_PROXY", "all_proxy", "ALL_PROXY"


def _proxy_text(environ: Mapping[str, str], scheme: str) -> str:
    return next(filter(None, map(environ.get, _proxy_variables(scheme))), "")


def _exemptions(environ: Mapping[str, str], name: str) -> list[Exemption]:
    return [Exemption(text) for text in re.findall(r"[^,\s]+", environ.get(name, ""))]


def _proxy(environ: Mapping[str, str], scheme: str) -> str | None:
    for name in _proxy_variables(scheme):
        if text := environ.get(name, "").strip():
            try:
                return str(PROXY.parse(text if "://" in text else f"http://{text}"))
            except ValueError:
                # Going round it in silence might break a network's rules.
                raise ConfigError(
                    f"{name}: expected {PROXY.expected}, the only kind of outbound proxy that "
                    "Coalescer can use; change the variable, or unset it for this command"
                ) from None
    return None
