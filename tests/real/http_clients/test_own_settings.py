"""What the user had put in the variables that `coalescer run` also needs stays in force."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.support.forwarding import OutboundProxy
from tests.support.origin import Origin, reply

from .clients import CLIENTS, JAVA, OnLoopback, in_java_store
from .scene import COPIES


def same_both_ways(scene, command, **variables):
    scene.target("127.0.0.1")
    direct = scene.directly(command, **variables)
    assert scene.under_run(command, **variables) == direct
    return direct


def test_wgetrc(scene):
    (scene.folder / "rc").write_text("user_agent = mine")
    with Origin(lambda request: reply(body=request.header("User-Agent"))) as other:
        assert same_both_ways(scene, ["wget", "-qO-", other.url], WGETRC="rc") == ["mine"]


@pytest.mark.parametrize(
    ("folders", "expected"), [(None, "14 1"), ("", "14 "), (".", "5 "), (":.", "5 1")]
)
def test_php_ini_scan_dir(scene, folders, expected):
    (scene.folder / "own.ini").write_text("precision = 5\n")
    command = "php", "-r", 'echo ini_get("precision"), " ", extension_loaded("curl");'
    variables = {} if folders is None else {"PHP_INI_SCAN_DIR": folders}
    assert same_both_ways(scene, command, **variables) == [expected]


def test_java_tool_options(scene):
    command = "sh", "-c", "java -XshowSettings:properties -version 2>&1 | grep 'colour ='"
    printed = same_both_ways(scene, command, JAVA_TOOL_OPTIONS="-Dcolour='sky blue'")
    assert printed == ["    colour = sky blue"]


def test_java_with_a_store_on_its_command_line_is_left_alone(scene):
    options = in_java_store(scene.roots)["JAVA_TOOL_OPTIONS"]
    target = scene.target("127.0.0.1")
    command = "sh", "-c", f"java {options} {JAVA[-1]} {target}/v1.0/users/item-1"
    direct = scene.directly(command)
    assert "item-1" in direct[0]
    assert scene.under_run(command) == direct


def test_java_with_a_proxy_of_its_own_is_left_alone(scene):
    with OutboundProxy() as own:
        options = in_java_store(scene.roots)["JAVA_TOOL_OPTIONS"]
        options += (
            f" -Dhttps.proxyHost=127.0.0.1 -Dhttps.proxyPort={own.port} -Dhttp.nonProxyHosts="
        )
        command = *JAVA, scene.other_hosts()[0]
        assert same_both_ways(scene, command, JAVA_TOOL_OPTIONS=options) == ["other"]
    assert len(own.asked) == 2


def test_java_keeps_a_root_that_was_added_to_its_installation(scene):
    installed, home = Path(shutil.which("java")).resolve().parents[1], scene.folder / "jdk"
    # Java finds its home from the real paths of its launcher and its libraries.
    shutil.copytree(installed, home, copy_function=os.symlink, ignore_dangling_symlinks=True)
    for file in (home / "bin/java", *home.glob("lib/libjli.*"), *home.glob("lib/server/libjvm.*")):
        real = file.resolve()
        file.unlink()
        shutil.copy(real, file)
    in_java_store(scene.roots, "JKS")
    (scene.folder / "own store").rename(home / "lib/security/jssecacerts")
    client = OnLoopback(*JAVA, trust=None)
    command = scene.copies(client, scene.target(client.host), scene.other_hosts()[0])
    path = f"{home}/bin:{os.environ['PATH']}"
    direct = scene.directly(command, PATH=path)
    assert direct[1::2] == ["other"] * COPIES
    assert (scene.under_run(command, PATH=path), scene.batch_sizes) == (direct, [COPIES])


def test_one_run_inside_another(scene):
    client = CLIENTS["requests' session.verify"]
    command = scene.copies(client, scene.target(client.host), *scene.other_hosts())
    flags = "--dialect", "graph", "--upstream", "https://unused.localhost"
    inner = sys.executable, "-m", "coalescer", "run", *flags, "--", *command
    direct = scene.directly(command, OWN_ROOTS=scene.roots)
    assert (scene.under_run(inner, OWN_ROOTS=scene.roots), scene.batch_sizes) == (direct, [COPIES])
