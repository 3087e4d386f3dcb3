"""The proxy's own certificate authority, and the directory that keeps it."""

import contextlib
import os
import ssl
import stat
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from coalescer.config import certificates, roots
from coalescer.config.settings import Tls
from coalescer.errors import ConfigError
from coalescer.transport.ca import client_files, keystore

_PRIVATE, _PUBLIC, _PUBLIC_FOLDER = 0o600, 0o644, 0o755


class Authority:
    """Made on first use. Every method raises ConfigError if the directory cannot be used.

    When the hosts change, the key stays and only its certificate is issued again. So a client that
    has loaded the earlier certificate goes on trusting the hosts that were named in it.
    """

    def __init__(self, directory: Path, hosts: Collection[str]) -> None:
        from coalescer.transport.ca import issuing

        self.directory = directory = directory.absolute()
        self.key_file = directory / "ca-key.pem"
        self.certificate_file = directory / "public" / "ca.pem"
        self.bundle_file = directory / "public" / "bundle.pem"
        self.contexts: dict[str, ssl.SSLContext] = {}
        self._hosts = hosts
        self._new_key = issuing.new_key
        with self._explaining():
            _make_public_folder(directory)
            stored = _read(directory / "ca.pem")
            # Other tools use the same names, cfssl for one.
            if b"-----END" in stored and not issuing.is_ours(stored):
                raise _in_the_way(directory / "ca.pem")
            key = _read(self.key_file) or issuing.new_key()
            try:
                self._issuer = issuing.Issuer(key)
            except ValueError:
                raise ConfigError(
                    f"{self.key_file} is not a key that Coalescer made; name another directory, "
                    "or delete the file to get a new authority"
                ) from None
            is_kept = self._issuer.still_serves(stored, hosts)
            self.certificate = stored if is_kept else self._issuer.own_certificate(hosts)
            self.was_reissued = bool(stored) and not is_kept
            _write(self.key_file, key, _PRIVATE)
            _write(directory / "ca.pem", self.certificate, _PUBLIC)
            _make_public_folder(self.certificate_file.parent, even_if_present=True)
            # SSL_CERT_FILE may name this very bundle, whose old certificate must not live on.
            others = roots.without(roots.trusted(), stored + _read(self.certificate_file))
            _write(self.certificate_file, self.certificate, _PUBLIC)
            bundle = roots.bundle(others, self.certificate)
            _write(self.bundle_file, bundle, _PUBLIC)
        self.publish("truststore.jks", keystore.from_pem(bundle))
        self.publish("wgetrc", client_files.wgetrc(self.bundle_file))
        self.publish("php.ini", client_files.php_ini(self.bundle_file))

    def publish(self, name: str, content: bytes, *, is_private: bool = False) -> Path:
        """Write a file for clients, below the `public` folder."""
        path = self.bundle_file.parent / name
        with self._explaining():
            _make_public_folder(path.parent)
            _write(path, content, _PRIVATE if is_private else _PUBLIC)
        return path

    def issue(self, hosts: Collection[str], files: Tls) -> None:
        """Write a server's certificate and its key."""
        key = self._new_key()
        with self._explaining():
            _write(files.key, key, _PRIVATE)
            _write(files.cert, self._issuer.server_certificate(hosts, key), _PUBLIC)

    def prepare_contexts(self) -> None:
        """One for each host, so that adding a host leaves the others' certificates trusted."""
        # `ssl` loads only files, and a container may have no other place to write.
        with self._explaining(), tempfile.TemporaryDirectory(dir=self.directory) as scratch:
            files = Tls(Path(scratch, "cert.pem"), Path(scratch, "key.pem"))
            for host in self._hosts:
                self.issue([host], files)
                self.contexts[host] = certificates.server_context(files)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            why = "Not a directory" if isinstance(error, FileExistsError) else error.strerror
            raise ConfigError(
                f"cannot keep the authority in {self.directory}: {why}; "
                "name a directory that this user can write to"
            ) from None


def check_replaceable(files: Tls) -> None:
    """Raise ConfigError unless both are missing, or are what an earlier `issue` wrote."""
    from coalescer.transport.ca import issuing

    present = [path for path in (files.cert, files.key) if os.path.lexists(path)]
    with contextlib.suppress(OSError):
        if issuing.is_ours(files.cert.read_bytes()):
            return
    if present:
        raise _in_the_way(present[0])


def _in_the_way(path: Path) -> ConfigError:
    return ConfigError(
        f"{path} is not known to be Coalescer's, so it is left as it is; name another directory, "
        "or move the file away"
    )


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


def _write(path: Path, content: bytes, mode: int) -> None:
    """A reader sees the old file or the new one, and never a key under wider permissions."""
    if _read(path) == content and stat.S_IMODE(path.stat().st_mode) == mode:
        return
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".")
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
            os.fchmod(descriptor, mode)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _make_public_folder(path: Path, *, even_if_present: bool = False) -> None:
    """Whatever the umask. One that is open already may have another owner, as in a pod."""
    if path.is_dir() and not even_if_present:
        return
    path.mkdir(parents=True, exist_ok=True)
    mode = stat.S_IMODE(path.stat().st_mode)
    if mode & _PUBLIC_FOLDER != _PUBLIC_FOLDER:
        path.chmod(mode | _PUBLIC_FOLDER)
