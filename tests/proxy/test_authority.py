"""The proxy's authority: its constraints, its files, and `coalescer cert`."""

import os
import re
import ssl
import subprocess
import sys

import pytest
import yaml
from click.testing import CliRunner
from cryptography import x509

from coalescer.cli import main
from coalescer.config.settings import Tls
from coalescer.errors import ConfigError
from coalescer.transport.ca import keystore
from coalescer.transport.ca.authority import Authority
from tests.support.client import Ask, send
from tests.support.forwarding import ask_through, environment, finish, strict_trust
from tests.support.origin import Origin
from tests.support.proxy import Proxy

from .test_tunnels import reload

FOR_CLIENTS = ("public/truststore.jks", "public/wgetrc", "public/php.ini")


def handshake(authority, host):
    """Have `authority` sign for `host`, and verify that as a strict client does."""
    files = Tls(authority.directory / "cert.pem", authority.directory / "key.pem")
    authority.issue([host], files)
    shown = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    shown.load_cert_chain(files.cert, files.key)
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = strict_trust(authority.certificate_file).wrap_bio(down, up, server_hostname=host)
    server = shown.wrap_bio(up, down, server_side=True)
    for side in (client, server):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    client.do_handshake()
    return client.getpeercert()


@pytest.mark.parametrize(
    ("hosts", "outside"),
    [
        (["a.localhost"], ["b.localhost", "aa.localhost", "localhost", "127.0.0.1", "::1"]),
        (["127.0.0.1"], ["a.localhost", "127.0.0.2", "::1"]),
        (["my_db.localhost", "::1"], ["b.localhost", "127.0.0.1"]),
        ([], ["a.localhost", "127.0.0.1"]),
    ],
)
def test_what_it_signs_outside_its_constraints_fails_verification(tmp_path, hosts, outside):
    authority = Authority(tmp_path, hosts)
    assert all(handshake(authority, host) for host in hosts)
    for host in outside:
        with pytest.raises(ssl.SSLCertVerificationError, match="subtree violation"):
            handshake(authority, host)


def test_it_can_vouch_for_no_mail_address_uri_or_further_authority(tmp_path):
    extensions = x509.load_pem_x509_certificate(
        Authority(tmp_path, ["a.localhost"]).certificate
    ).extensions
    limits = extensions.get_extension_for_class(x509.NameConstraints)
    assert limits.critical
    assert {x509.RFC822Name("invalid"), x509.UniformResourceIdentifier("invalid")} < set(
        limits.value.permitted_subtrees
    )
    assert extensions.get_extension_for_class(x509.BasicConstraints).value.path_length == 0


@pytest.mark.parametrize("umask", [0, 0o077])
def test_its_files(tmp_path, monkeypatch, authority, umask):
    own_root = authority.cert_pem.bytes()
    (tmp_path / "roots.pem").write_bytes(own_root + authority.private_key_pem.bytes())
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots.pem"))
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path / "none"))
    folder, before = tmp_path / "ca", os.umask(umask)
    try:
        Authority(folder, ["a.localhost"]).prepare_contexts()
    finally:
        os.umask(before)
    modes = {str(p.relative_to(folder)): p.stat().st_mode & 0o777 for p in folder.rglob("*")}
    assert modes.pop("public") & 0o755 == 0o755
    public = ("ca.pem", "public/ca.pem", "public/bundle.pem", *FOR_CLIENTS)
    assert modes == {"ca-key.pem": 0o600, **dict.fromkeys(public, 0o644)}
    ours = (folder / "ca.pem").read_bytes()
    assert (folder / "public/ca.pem").read_bytes() == ours
    assert (folder / "public/bundle.pem").read_bytes() == own_root + ours


def test_a_directory_from_an_earlier_release_gains_the_clients_files(tmp_path):
    first = Authority(tmp_path, ["a.localhost"])
    for name in FOR_CLIENTS:
        (tmp_path / name).unlink()
    assert Authority(tmp_path, ["a.localhost"]).certificate == first.certificate
    store, *settings = ((tmp_path / name).read_bytes() for name in FOR_CLIENTS)
    assert keystore.to_pem(store).split() == first.bundle_file.read_bytes().split()
    assert all(bytes(first.bundle_file) in each for each in settings)
    with pytest.raises(ValueError, match="cut short"):
        keystore.to_pem(store[:-100])


def test_a_stored_authority_is_kept_and_mended(tmp_path):
    first = Authority(tmp_path, ["a.localhost", "127.0.0.1"])
    first.key_file.chmod(0o660)
    first.bundle_file.unlink()
    again = Authority(tmp_path, ["127.0.0.1", "a.localhost"])
    assert (again.certificate, again.was_reissued) == (first.certificate, False)
    assert again.key_file.stat().st_mode & 0o777 == 0o600
    assert again.bundle_file.read_bytes().endswith(first.certificate)

    for damage in (first.key_file.unlink, lambda: (tmp_path / "ca.pem").write_text("torn")):
        damage()
        assert handshake(Authority(tmp_path, ["a.localhost", "127.0.0.1"]), "a.localhost")
    first.key_file.write_text("someone else's")
    with pytest.raises(ConfigError, match=r"ca-key\.pem is not a key that Coalescer made"):
        Authority(tmp_path, [])
    assert first.key_file.read_text() == "someone else's"


@pytest.mark.parametrize("is_withdrawn", [False, True])
def test_a_bundle_that_the_proxy_itself_trusts_keeps_no_old_certificate(
    tmp_path, monkeypatch, is_withdrawn
):
    old = Authority(tmp_path, ["a.localhost"])
    monkeypatch.setenv("SSL_CERT_FILE", str(old.bundle_file))
    if is_withdrawn:
        old.key_file.unlink()
    new = Authority(tmp_path, ["a.localhost", "b.localhost"])
    assert new.certificate in new.bundle_file.read_bytes()
    assert old.certificate not in new.bundle_file.read_bytes()


async def test_a_new_host_costs_running_apps_none_of_the_old_ones(tmp_path):
    top = {"forward": {"listen": "127.0.0.1:0", "ca_dir": str(tmp_path)}}
    with Origin() as up, Proxy.to("graph", up.url, host="a.localhost", top=top) as proxy:

        async def status(host, trust):
            answer = await ask_through(proxy.forward_url, f"{host}:443", Ask("GET", "/"), trust)
            return answer.status

        old_trust, targets = strict_trust(tmp_path / "public/ca.pem"), proxy.config["targets"]
        reload(proxy, targets=targets | {"new": targets["api"] | {"host": "b.localhost"}})
        (event,) = proxy.events("authority_reissued")
        assert event["hosts"] == ["a.localhost", "b.localhost"]
        assert await status("a.localhost", old_trust) == 200
        with pytest.raises(ssl.SSLCertVerificationError):
            await status("b.localhost", old_trust)
        assert await status("b.localhost", strict_trust(tmp_path / "public/bundle.pem")) == 200


def test_an_unwritable_ca_dir_is_named(tmp_path):
    # Permissions would not stop root, which runs the tests in a container.
    config = tmp_path / "coalescer.yaml"
    config.write_text(
        "{listen: 0, admin: 0, forward: {listen: 0, ca_dir: coalescer.yaml/ca},"
        " targets: {a: {dialect: graph, upstream: 'https://a.localhost'}}}"
    )
    done = finish([sys.executable, "-m", "coalescer", "serve", config], environment())
    assert done.returncode == 1
    assert done.stderr.startswith(f"Error: {config}: forward.ca_dir: cannot keep the authority")
    assert f"in {config}/ca: Not a directory" in done.stderr


def test_cryptography_is_loaded_only_when_needed():
    code = (
        "import sys, coalescer.cli, coalescer.app.run.wrapper; print('cryptography' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]) == b"False\n"


async def test_what_cert_prints_works_as_printed(tmp_path):
    folder = tmp_path / "my certs"
    output = CliRunner().invoke(main, ["cert", str(folder)]).output
    tls = yaml.safe_load(re.search(r"(?s)tls:.*?\n\n", output)[0])
    exports = "\n".join(re.findall(r"export .*", output))
    assert (folder / "key.pem").stat().st_mode & 0o777 == 0o600
    trust = strict_trust(folder / "ca.pem")
    renewed = CliRunner().invoke(main, ["cert", str(folder)])
    assert (renewed.exit_code, "restart" in renewed.output) == (0, False)
    with Origin() as up, Proxy.to("graph", up.url, top=tls) as proxy:
        assert (await send(proxy.url, Ask("GET", "/"), trust)).status == 200
        by_name = proxy.url.replace("127.0.0.1", "localhost")
        done = finish(["sh", "-c", f"{exports}\ncurl -sSf {by_name}"], environment())
        assert (done.returncode, done.stderr) == (0, "")


def test_cert_names_the_hosts_that_it_is_given(tmp_path):
    hosts = ["--host", "A.localhost", "--host", "*.b.localhost", "--host", "[::1]"]
    assert CliRunner().invoke(main, ["cert", *hosts, str(tmp_path)]).exit_code == 0
    extensions = x509.load_pem_x509_certificate((tmp_path / "cert.pem").read_bytes()).extensions
    names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert [str(name.value) for name in names] == ["a.localhost", "*.b.localhost", "::1"]


@pytest.mark.parametrize("host", ["https://a.localhost", "a.localhost:443", "", "*", "é.localhost"])
def test_cert_refuses_what_is_no_host(tmp_path, host):
    result = CliRunner().invoke(main, ["cert", "--host", host, str(tmp_path)])
    assert (result.exit_code, "no scheme or port" in result.output) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("names", [["key.pem"], ["cert.pem", "key.pem"], ["ca.pem", "ca-key.pem"]])
def test_cert_leaves_other_peoples_files_alone(tmp_path, authority, names):
    theirs = {
        tmp_path / name: (
            authority.private_key_pem if "key" in name else authority.cert_pem
        ).bytes()
        for name in names
    }
    for path, content in theirs.items():
        path.write_bytes(content)
    result = CliRunner().invoke(main, ["cert", str(tmp_path)])
    assert (result.exit_code, f"{names[0]} is not known to be" in result.output) == (1, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == theirs
