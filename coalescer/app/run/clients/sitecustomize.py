"""The start-up hook of `coalescer run`. A copy of it runs in each Python that the command starts.

It has Python's HTTP clients reach and trust the proxy for the targets, and keep their own roots
for other hosts. A client is patched when the app imports it, and nothing else is imported.
Every Python from 2.7 on must be able to read this file, so it has no annotations or f-strings.
"""

import os
import sys

RUN = {}  # filled in for each run
_HERE = os.path.dirname(os.path.abspath(__file__))


def _canonical(host):
    text = host.decode("ascii", "replace") if isinstance(host, bytes) else host or ""
    return text.lower().strip("[]").rstrip(".")


def _forward_url():
    host, port = RUN["forward"]
    return "http://" + host + ":" + str(port)


def _is_for_proxy(host, port):
    """A target, unless the command has changed the proxy variables so as to call it directly."""
    host, get = _canonical(host), os.environ.get
    if (host, port) not in RUN["origins"] or get("https_proxy") != _forward_url():
        return False
    entries = (get("no_proxy", "") + "," + get("NO_PROXY", "")).lower().replace(",", " ").split()
    return not any(each == "*" or ("." + host).endswith("." + each.lstrip(".")) for each in entries)


def _tunnel(connection, host, port):
    """Turn a connection to the forward port into one to a target."""
    host = _canonical(host)
    authority = ("[" + host + "]" if ":" in host else host) + ":" + str(port)
    connection.sendall(("CONNECT " + authority + " HTTP/1.1\r\n\r\n").encode())
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        piece = connection.recv(1024)
        if not piece:
            break
        head += piece
    if not head.startswith(b"HTTP/1.1 200"):
        connection.close()
        raise OSError("Coalescer refused a tunnel to " + authority)
    return connection


def _trust(context, host):
    """The authority can vouch only for the targets, so a context may be shared with others."""
    loaded = getattr(context, "coalescer_authorities", ())
    if RUN["authority"] not in loaded and _canonical(host) in dict(RUN["origins"]):
        try:
            context.load_verify_locations(RUN["authority"])
            context.coalescer_authorities = loaded + (RUN["authority"],)
        except Exception:  # the handshake will say what is wrong
            pass


def _around(owner, name):
    """Replace a function by the decorated one, which gets the original as its first argument."""

    def replace(wrapper):
        original = getattr(owner, name)

        def wrapped(*args, **kwargs):
            return wrapper(original, *args, **kwargs)

        wrapped.__name__, wrapped.__doc__, wrapped.__wrapped__ = name, original.__doc__, original
        setattr(owner, name, wrapped)

    return replace


class _OsWithOwnBundles:
    """`os`, with the bundle variables as they were. A child process still needs ours."""

    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        return getattr(self._module, name)

    @property
    def environ(self):
        environ = dict(self._module.environ)
        for name, (ours, own) in RUN["bundles"].items():
            if environ.get(name) == ours:
                environ[name] = own
        return {name: value for name, value in environ.items() if value is not None}


def _keep_own_roots(module):
    """For a client that lets our variables outrank certifi, or even the app's own choice."""
    module.os = _OsWithOwnBundles(module.os)


def _patch_ssl(module):
    def wrap(original, context, *args, **kwargs):
        _trust(context, kwargs.get("server_hostname"))
        return original(context, *args, **kwargs)

    _around(module.SSLContext, "wrap_socket")(wrap)
    _around(module.SSLContext, "wrap_bio")(wrap)


def _patch_urllib3_tls(module):
    """Its context may be pyOpenSSL's, or one that is not told an IP address."""

    @_around(module, "ssl_wrap_socket")
    def wrap(original, *args, **kwargs):
        _trust(kwargs.get("ssl_context"), kwargs.get("server_hostname"))
        return original(*args, **kwargs)


def _patch_urllib3_connection(module):
    @_around(module, "create_connection")
    def connect(original, address, *args, **kwargs):
        if not _is_for_proxy(*address):
            return original(address, *args, **kwargs)
        return _tunnel(original(RUN["forward"], *args, **kwargs), *address)


def _patch_aiohttp(module):
    """Not by `trust_env`, which would also send the credentials in `.netrc`."""

    @_around(module.ClientRequest, "__init__")
    def make(original, request, method, url, *args, **kwargs):
        # Another kind of connector may lead to a Unix socket or a SOCKS proxy.
        connector = getattr(kwargs.get("session"), "connector", None)
        is_plain = type(connector) is module.TCPConnector and url.scheme in ("http", "https")
        if is_plain and not kwargs.get("proxy") and _is_for_proxy(url.raw_host, url.port):
            kwargs["proxy"] = type(url)(_forward_url())
        original(request, method, url, *args, **kwargs)


def _patch_httplib2(module):
    """Without PySocks, it ignores a proxy for HTTPS and raises an error for HTTP."""

    def connect(original, connection):
        proxy = connection.proxy_info
        if module.socks or not proxy or (proxy.proxy_host, proxy.proxy_port) != RUN["forward"]:
            return original(connection)
        if not _is_for_proxy(connection.host, connection.port):
            connection.proxy_info = None
            try:
                return original(connection)
            finally:
                connection.proxy_info = proxy
        near = module.socket.create_connection(RUN["forward"])
        if module.has_timeout(connection.timeout):
            near.settimeout(connection.timeout)
        near = _tunnel(near, connection.host, connection.port)
        tls = getattr(connection, "_context", None)
        connection.sock = tls.wrap_socket(near, server_hostname=connection.host) if tls else near
        return None

    _around(module.HTTPConnectionWithTimeout, "connect")(connect)
    _around(module.HTTPSConnectionWithTimeout, "connect")(connect)


def _with_authority(bundle):
    """The path of a copy of `bundle` that has our authority too."""
    try:
        status = os.stat(bundle)
        marks = os.getuid(), status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size
        path = os.path.join(_HERE, "-".join(map(str, marks)) + ".pem")
        if not os.path.exists(path):
            draft = path + os.urandom(8).hex()
            private = os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600)
            with open(private, "wb") as copy, open(bundle, "rb") as own:
                with open(RUN["authority"], "rb") as ours:
                    copy.write(own.read() + b"\n" + ours.read())
            os.rename(draft, path)
    except OSError:
        return bundle
    return path


def _patch_pycurl(module):
    """libcurl reads no bundle variable, and takes only one file."""
    base = module.Curl

    class Curl(base):
        def setopt(self, option, value, *args, **kwargs):
            base.setopt(self, option, value, *args, **kwargs)
            if option == module.CAINFO:
                self.coalescer_own_bundle = value
            elif option == module.FOLLOWLOCATION or (
                option == module.URL
                and any(each in _canonical(value) for each, _ in RUN["origins"])
            ):
                self.coalescer_may_call_target = True
            else:
                return
            if getattr(self, "coalescer_may_call_target", False):
                own = getattr(self, "coalescer_own_bundle", None)
                bundle = _with_authority(own) if own else RUN["system_bundle"]
                base.setopt(self, module.CAINFO, os.fsencode(bundle))

        def reset(self):
            base.reset(self)
            self.coalescer_own_bundle = self.coalescer_may_call_target = None

    module.Curl = Curl


_PATCHES = {
    "ssl": _patch_ssl,
    "gevent.ssl": _patch_ssl,
    "urllib3.util.ssl_": _patch_urllib3_tls,
    "urllib3.util.connection": _patch_urllib3_connection,
    "aiohttp": _patch_aiohttp,
    "httplib2": _patch_httplib2,
    "pycurl": _patch_pycurl,
    "requests.sessions": _keep_own_roots,
    "pip._vendor.requests.sessions": _keep_own_roots,
    "httpx._config": _keep_own_roots,
    "httplib2.certs": _keep_own_roots,
}


def _patch(name, module):
    try:
        _PATCHES[name](module)
    except Exception:  # a version that we do not know, or the app's own module of that name
        pass


class _Loader:
    """Stands in for a module's loader until the module is run."""

    def __init__(self, spec):
        self._spec, self._loader = spec, spec.loader

    def __getattr__(self, name):
        return getattr(self._loader, name)

    def exec_module(self, module):
        self._spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        _patch(self._spec.name, module)


class _Finder:
    def __init__(self):
        self._asking = set()  # another finder may ask all the others too, and so us again

    def find_spec(self, name, path=None, target=None):
        if name not in _PATCHES or name in self._asking:
            return None
        self._asking.add(name)
        try:
            finders = [each for each in sys.meta_path if hasattr(each, "find_spec")]
            spec = next(
                filter(None, (each.find_spec(name, path, target) for each in finders)), None
            )
        finally:
            self._asking.remove(name)
        if spec and hasattr(spec.loader, "exec_module"):
            spec.loader = _Loader(spec)
        return spec


def _start():
    if sys.version_info >= (3, 6):
        sys.meta_path.insert(0, _Finder())
        for name in sys.modules.keys() & _PATCHES:  # imported by a `.pth` file
            _patch(name, sys.modules[name])
    sys.path[:] = [each for each in sys.path if os.path.abspath(each) != _HERE]
    # Give way to the next `sitecustomize`. If there is none, `site` expects the ImportError.
    _alive = sys.modules.pop("sitecustomize", None)  # Python 2 clears a module that nobody holds
    __import__("sitecustomize")


if RUN:
    _start()
