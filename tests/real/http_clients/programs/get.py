"""Usage: get.py CLIENT URL...   OWN_ROOTS, if set, is a file that the app gives its client."""

import os
import sys

HEADERS = {"Authorization": "Bearer a"}
OWN_ROOTS = os.environ.get("OWN_ROOTS")

if os.environ.get("ON_GEVENT"):
    from gevent import monkey

    monkey.patch_all()


def by_requests(url):
    import requests

    return requests.get(url, headers=HEADERS).text


def by_session_verify(url, verify=OWN_ROOTS or True):
    import requests

    session = requests.Session()
    session.verify = verify
    return session.get(url, headers=HEADERS).text


def by_session_verify_false(url):
    return by_session_verify(url, verify=False)


def by_session_send(url):
    import requests

    return requests.Session().send(requests.Request("GET", url, HEADERS).prepare()).text


def by_httpx(url, **options):
    import httpx

    return httpx.get(url, headers=HEADERS, timeout=60, **options).text


def by_httpx_with_certifi(url):
    import ssl

    import certifi

    return by_httpx(url, verify=ssl.create_default_context(cafile=certifi.where()))


def by_urllib(url):
    from urllib.request import Request, urlopen

    return urlopen(Request(url, headers=HEADERS)).read().decode()


def by_urllib3(url):
    import urllib3

    return (
        urllib3.PoolManager(ca_certs=OWN_ROOTS).request("GET", url, headers=HEADERS).data.decode()
    )


def by_aiohttp(url):
    import asyncio

    import aiohttp

    async def get():
        async with aiohttp.ClientSession() as session, session.get(url, headers=HEADERS) as answer:
            return await answer.text()

    return asyncio.run(get())


def by_httplib2(url):
    import httplib2

    return httplib2.Http().request(url, headers=HEADERS)[1].decode()


def by_pycurl(url):
    import pycurl

    curl = pycurl.Curl()
    curl.setopt(curl.URL, url)
    curl.setopt(curl.HTTPHEADER, ["Authorization: Bearer a"])
    if OWN_ROOTS:
        curl.setopt(curl.CAINFO, OWN_ROOTS)
    return curl.perform_rs()


for url in sys.argv[2:]:
    try:
        print(globals()[f"by_{sys.argv[1]}"](url))
    except Exception as error:
        print("failed")
        print(repr(error), file=sys.stderr)
