"""Each client as a command that prints a line for each URL, and the way it is given a root."""

import shutil
import subprocess
from pathlib import Path

import certifi

from tests.real.launch import TOOLS
from tests.real.node_clients.node import program as node_program

PROGRAMS = Path(__file__).with_name("programs")
HOME = TOOLS / "run-clients"
PYTHON = HOME / "bin/python"


def variable(name):
    return lambda roots: {name: roots}


def in_certifi(roots):
    """As where a company has put its root into certifi's file."""
    package = shutil.copytree(Path(certifi.__file__).parent, roots.parent / "path/certifi")
    shutil.copy(roots, package / "cacert.pem")
    return {"PYTHONPATH": package.parent}


def in_wgetrc(roots):
    (roots.parent / ".wgetrc").write_text(f"CA-Certificate = ~/{roots.name}")
    return {}


def in_php_ini(roots, setting="curl.cainfo"):
    (roots.parent / "own.ini").write_text(f"{setting} = {roots}\n")
    return {"PHP_INI_SCAN_DIR": f":{roots.parent}"}


def in_java_store(roots, kind="PKCS12"):
    store = roots.parent / "own store"
    options = "-keystore", store, "-storetype", kind, "-storepass", "secret"
    subprocess.run(["keytool", "-importcert", "-noprompt", "-file", roots, *options], check=True)
    name = "-Djavax.net.ssl.trustStore"
    return {"JAVA_TOOL_OPTIONS": f'{name}="{store}" {name}Password=secret {name}Type={kind}'}


class Client:
    # Ruby takes no proxy for an address in 127/8, and looks up a name first. This one is local too.
    host = "0.0.0.0"

    def __init__(self, *command, trust, **variables):
        self._command, self.trust, self.variables = command, trust, variables

    def command(self, folder):
        return self._command


class OnLoopback(Client):
    host = "127.0.0.1"


class Node(OnLoopback):
    def command(self, folder):
        return *node_program((PROGRAMS / "get.mjs").read_text(), folder), *self._command


def python(name, trust, **variables):
    return OnLoopback(PYTHON, PROGRAMS / "get.py", name, trust=trust, **variables)


JAVA = "java", "-XX:TieredStopAtLevel=1", PROGRAMS / "Get.java"
PHP = "php", PROGRAMS / "get.php"
CLIENTS = {
    "requests": python("requests", in_certifi),
    "requests on gevent": python("requests", in_certifi, ON_GEVENT=1),
    "requests' session.verify": python("session_verify", variable("OWN_ROOTS")),
    "requests' Session.send": python("session_send", in_certifi),
    "httpx": python("httpx", in_certifi),
    "httpx on gevent": python("httpx", in_certifi, ON_GEVENT=1),
    "httpx with a certifi context": python("httpx_with_certifi", in_certifi),
    "urllib": python("urllib", variable("SSL_CERT_FILE")),
    "urllib3": python("urllib3", variable("OWN_ROOTS")),
    "aiohttp": python("aiohttp", variable("SSL_CERT_FILE")),
    "httplib2": python("httplib2", in_certifi),
    "httplib2 with PySocks": python(
        "httplib2", variable("HTTPLIB2_CA_CERTS"), PYTHONPATH=HOME / "pysocks"
    ),
    "pycurl": python("pycurl", variable("OWN_ROOTS")),
    "curl": OnLoopback("sh", PROGRAMS / "get.sh", "curl", trust=variable("CURL_CA_BUNDLE")),
    "wget": OnLoopback("sh", PROGRAMS / "get.sh", "wget", trust=in_wgetrc),
    "PHP": OnLoopback(*PHP, trust=in_php_ini),
    "LWP": OnLoopback("perl", PROGRAMS / "get.pl", trust=variable("PERL_LWP_SSL_CA_FILE")),
    "Ruby": Client("ruby", PROGRAMS / "get.rb", trust=variable("SSL_CERT_FILE")),
    "Java": OnLoopback(*JAVA, trust=in_java_store),
    "axios": Node("axios", trust=variable("NODE_EXTRA_CA_CERTS")),
    "fetch": Node("fetch", trust=variable("NODE_EXTRA_CA_CERTS")),
}
