"""Perl's LWP reads the proxy variables only when told to, and has bundle variables of its own."""

from coalescer.app.run.clients.context import Context
from coalescer.config import roots

FILES = ("PERL_LWP_SSL_CA_FILE", "HTTPS_CA_FILE")
FOLDERS = ("PERL_LWP_SSL_CA_PATH", "HTTPS_CA_DIR")


def variables(context: Context) -> dict[str, str]:
    environ = context.environ
    if place := next(filter(None, map(environ.get, FILES)), None):
        own_roots = roots.read(place)
    else:  # a folder stays in force, in place of the system's roots
        own_roots = b"" if any(map(environ.get, FOLDERS)) else roots.system()
    return {
        "PERL_LWP_SSL_CA_FILE": str(context.bundle("lwp", own_roots)),
        "PERL_LWP_ENV_PROXY": environ.get("PERL_LWP_ENV_PROXY", "1"),
    }
