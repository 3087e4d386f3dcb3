"""The commands, configs and snippets of docs/services are run, with an emulator as the service."""

import asyncio
import json
import os
import re
import sys
from pathlib import Path

import pytest
import yaml
from msgraph import GraphServiceClient
from PowerPlatform.Dataverse.client import DataverseClient

from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.bulk_workload import BulkWorkload
from tests.emulators.credentials import StaticCredential
from tests.emulators.messages import guid
from tests.emulators.workloads import Blob
from tests.support.forwarding import ROOT, environment, finish

from .harness import in_threads, proxied, proxied_over_tls, send_and_compare, was_batched, window_of

PAGES = sorted((ROOT / "docs/services").glob("*.md"))
HEADINGS = ["Set-up", "What it saves", "What is batched", "Limits", "Tested against"]
NAMES = [f"item-{n}" for n in range(8)]
WORKLOAD_OF_PAGE = {
    **{name: subject.workload for name, subject in SUBJECTS.items()},
    "arangodb": SUBJECTS["arangodb-arrays"].workload,
    "azure-blob": Blob(path_style="path"),
}

APP = """
import json
from concurrent.futures import ThreadPoolExecutor
from urllib.request import Request, urlopen

def send(ask):
    url, method, headers, body = ask
    with urlopen(Request(url, body and body.encode(), headers, method=method)) as answer:
        answer.read()

with open("asks.json") as asks, ThreadPoolExecutor(16) as pool:
    list(pool.map(send, json.load(asks)))
"""


def blocks(page, language):
    text = (ROOT / f"docs/services/{page}.md").read_text()
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_has_the_usual_headings(page):
    assert re.findall(r"(?m)^## (.*)", page.read_text()) == HEADINGS


def test_the_examples_that_the_pages_name_exist():
    text = "".join(page.read_text() for page in PAGES)
    named = re.findall(r"coalescer init ([\w-]+)", text)
    for last_cell in re.findall(r"(?m)^\| (?:Joined arrays|Lookups),.*\|(.*)\|$", text):
        named += re.findall(r"`(.*?)`", last_cell)
    assert "wordpress" in named
    assert {*named} <= {path.stem for path in ROOT.glob("config/*.yaml")}


@pytest.mark.parametrize("page", [page.stem for page in PAGES])
def test_the_set_up_batches_an_unchanged_app(page, tmp_path):
    workload = WORKLOAD_OF_PAGE[page]
    *init, run = blocks(page, "sh")[0].splitlines()
    env = environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    with workload.emulator() as up:
        up.latency = 0.05
        for command in init:
            assert finish(["sh", "-c", command], env, cwd=tmp_path).returncode == 0
            fill_in(tmp_path / "coalescer.yaml", upstream=up.url, **workload.settings)
        write_app(tmp_path, up.url, [workload.write(n) for n in range(48)])
        done = finish(["sh", "-c", re.sub(r"https://\S+", up.url, run)], env, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert int(re.search(r"48 requests made (\d+) upstream call", done.stderr)[1]) < 48


def fill_in(config_file, **settings):
    config = yaml.safe_load(config_file.read_text())
    (target,) = config["targets"].values()
    target.update(settings)
    config_file.write_text(yaml.safe_dump(config))


def write_app(folder, url, asks):
    plain = []
    for ask in asks:
        body = ask.body and json.dumps(ask.body)
        headers = {**ask.headers, **({"Content-Type": "application/json"} if body else {})}
        plain.append([url + ask.target, ask.method, headers, body])
    (folder / "asks.json").write_text(json.dumps(plain))
    (folder / "app.py").write_text(APP)


def client_of(page, proxy, **names):
    """The client that the page's snippet makes, for this proxy's port."""
    (snippet,) = blocks(page, "python")
    exec(snippet.replace("127.0.0.1:8080", proxy.url.partition("://")[2]), names)
    return names["client"]


@pytest.mark.filterwarnings("ignore:.* is deprecated. .*se (the generic|QueryP)")
async def test_graph_by_base_url():
    credential = StaticCredential()
    with proxied("graph") as (_, proxy):
        client = client_of(
            "graph", proxy, credential=credential, GraphServiceClient=GraphServiceClient
        )
        users = await asyncio.gather(*(client.users.by_user_id(name).get() for name in NAMES))
        assert proxy.metric("requests_total", mode="batched") >= 2
    assert [user.display_name for user in users] == NAMES
    assert credential.scopes == {"https://graph.microsoft.com/.default"}


def test_dataverse_by_base_url(certificates):
    credential = StaticCredential()
    with proxied_over_tls("dataverse", certificates) as (_, proxy):
        client = client_of(
            "dataverse", proxy, credential=credential, DataverseClient=DataverseClient
        )
        keys = in_threads(lambda name: client.records.create("account", {"name": name}), NAMES)
        assert proxy.metric("requests_total", mode="batched") >= 2
    assert keys == [guid("accounts", name) for name in NAMES]
    assert credential.scopes == {"https://example.crm.dynamics.com/.default"}


async def test_the_bulk_write():
    (target,) = yaml.safe_load(blocks("bulk", "yaml")[0])["targets"].values()
    workload = BulkWorkload(endpoints=target["endpoints"])
    asks = [workload.write(1), workload.write(2)]
    with proxied(target["dialect"], window_of(2), workload=workload) as pair:
        answers = await send_and_compare(*pair, workload.emulator(), asks)
    assert all(map(was_batched, answers))
