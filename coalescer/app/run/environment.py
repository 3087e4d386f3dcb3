"""What `coalescer run` takes over from its environment, and what it gives the command."""

import dataclasses
import re
import ssl
from collections.abc import Mapping
from pathlib import Path

from coalescer.config import roots
from coalescer.config.addresses import BaseUrl
from coalescer.config.outbound import Exemption, Outbound
from coalescer.config.settings import PROXY, Config, Target
from coalescer.errors import ConfigError
from coalescer.transport.ca.authority import Authority

# Each replaces a client's own roots. If one is unset, the client would use the next in its row.
_BUNDLES = {
    "SSL_CERT_FILE": (),
    "CURL_CA_BUNDLE": (),
    "REQUESTS_CA_BUNDLE": ("CURL_CA_BUNDLE",),
}
# These outrank the ones above for some client, so they need our authority too if they are set.
_RARER_BUNDLES = ("AWS_CA_BUNDLE", "GIT_SSL_CAINFO", "HTTPLIB2_CA_CERTS", "NIX_SSL_CERT_FILE")
_ADDED_ROOTS = "NODE_EXTRA_CA_CERTS"
_NO_PROXY = ("no_proxy", "NO_PROXY")


def inherit(config: Config, environ: Mapping[str, str], scratch: Path) -> Config:
    """Have the proxy reach and trust what the command would have, unless a setting says how."""
    assert config.forward is not None
    exemptions = tuple(each for name in _NO_PROXY for each in _exemptions(environ, name))
    settings = [config.forward.proxy, *(target.proxy for target in config.targets.values())]
    outbound = Outbound()
    if not all(settings):
        # Some clients send their plain HTTP to HTTPS_PROXY, and would have done so without us.
        http = _proxy(environ, "http" if _needs_http_proxy(config, environ) else "https")
        outbound = Outbound(http, _proxy(environ, "https"), exemptions)
    names = filter(environ.get, (*_BUNDLES, _ADDED_ROOTS, *_RARER_BUNDLES))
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
    config: Config, environ: Mapping[str, str], forward_url: str, authority: Authority
) -> dict[str, str]:
    given = {**environ, "NODE_USE_ENV_PROXY": "1"}
    for scheme in ("https", "http") if _needs_http_proxy(config, environ) else ("https",):
        given[f"{scheme}_proxy"] = given[f"{scheme.upper()}_PROXY"] = forward_url
    for name in environ.keys() & _NO_PROXY:
        before = _exemptions(environ, name)
        kept = [exemption for exemption in before if not _hides_a_target(exemption, config)]
        if not kept:
            del given[name]
        elif kept != before:
            given[name] = ",".join(exemption.text for exemption in kept)
    for name in (*_BUNDLES, _ADDED_ROOTS, *filter(environ.get, _RARER_BUNDLES)):
        place = next(filter(None, map(environ.get, (name, *_BUNDLES.get(name, ())))), None)
        if place:
            path = authority.bundle_file.with_name(f"{name.lower()}.pem")
            path.write_bytes(roots.bundle(roots.read(place), authority.certificate))
        else:
            path = authority.certificate_file if name == _ADDED_ROOTS else authority.bundle_file
        given[name] = str(path)
    return given


def _needs_http_proxy(config: Config, environ: Mapping[str, str]) -> bool:
    """Otherwise the command's plain HTTP is left to go its own way."""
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
