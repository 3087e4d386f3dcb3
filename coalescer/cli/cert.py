"""`coalescer cert`."""

import ipaddress
import json
import re
import shlex
from pathlib import Path

import click

from coalescer.config.addresses import canonical_host
from coalescer.config.settings import Tls

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_NAME = re.compile(r"(?:\*\.)?[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*")


def _read_host(text: str) -> str:
    host = canonical_host(text)
    if not _NAME.fullmatch(host):
        try:
            ipaddress.ip_address(host.replace("%", "!"))  # a certificate cannot name a zone
        except ValueError:
            raise click.BadParameter(
                "expected an ASCII host name or an IP address, with no scheme or port, "
                f"but found {text!r}",
                param_hint="--host",
            ) from None
    return host


@click.command()
@click.option(
    "--host",
    "given_hosts",
    metavar="NAME",
    multiple=True,
    default=_LOOPBACK,
    show_default=True,
    help="A name or an address by which clients call the proxy. It can be repeated.",
)
@click.argument("directory", type=click.Path(path_type=Path, readable=False))
def cert(given_hosts: tuple[str, ...], directory: Path) -> None:
    """Make an authority and a certificate for the `tls` setting.

    An authority that is in DIRECTORY already keeps its key, so clients go on trusting it.
    """
    from coalescer.transport.ca.authority import Authority, check_replaceable

    hosts = list(dict.fromkeys(map(_read_host, given_hosts)))
    files = Tls(directory.absolute() / "cert.pem", directory.absolute() / "key.pem")
    check_replaceable(files)
    authority = Authority(directory, hosts)
    authority.issue(hosts, files)
    bundle, own = (shlex.quote(str(f)) for f in (authority.bundle_file, authority.certificate_file))
    click.echo(
        f"Made a certificate for {', '.join(hosts)}. Add this to the config file:\n\n"
        "tls:\n"
        f"  cert: {json.dumps(str(files.cert), ensure_ascii=False)}\n"
        f"  key: {json.dumps(str(files.key), ensure_ascii=False)}\n\n"
        "Then have your app trust it, by setting these in its environment:\n\n"
        f"export SSL_CERT_FILE={bundle}\n"
        f"export REQUESTS_CA_BUNDLE={bundle}\n"
        f"export CURL_CA_BUNDLE={bundle}\n"
        f"export NODE_EXTRA_CA_CERTS={own}\n\n"
        "The authority can vouch only for these hosts and the names below them. "
        "No system trust store was changed."
    )
    if authority.was_reissued:
        click.echo("The authority's certificate is new too, so restart apps that have loaded it.")
