"""The variables that name a file of root certificates."""

from coalescer.app.run.clients.context import Context
from coalescer.config import roots

# Each replaces a client's own roots. If one is unset, the client would use the next in its row.
_REPLACING = {
    "SSL_CERT_FILE": (),
    "CURL_CA_BUNDLE": (),
    "REQUESTS_CA_BUNDLE": ("CURL_CA_BUNDLE",),
    "HTTPLIB2_CA_CERTS": (),
}
# These outrank the ones above for some client, so they need our authority too if they are set.
_RARER = ("AWS_CA_BUNDLE", "GIT_SSL_CAINFO", "NIX_SSL_CERT_FILE")
_ADDING = "NODE_EXTRA_CA_CERTS"
NAMES = (*_REPLACING, _ADDING, *_RARER)


def variables(context: Context) -> dict[str, str]:
    environ, authority, given = context.environ, context.authority, {}
    for name in (*_REPLACING, _ADDING, *filter(environ.get, _RARER)):
        place = next(filter(None, map(environ.get, (name, *_REPLACING.get(name, ())))), None)
        if place:
            path = context.bundle(name, roots.read(place))
        else:
            path = authority.certificate_file if name == _ADDING else authority.bundle_file
        given[name] = str(path)
    return given
