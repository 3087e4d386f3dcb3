"""Where the CPU goes, by py-spy: python -m benchmarks.profile [graph|dataverse|direct]"""

import argparse
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks import servers, wrk
from benchmarks.cost import DATAVERSE, DIRECT, GRAPH
from benchmarks.report import table

_PATHS = {"graph": "/g" + GRAPH, "dataverse": "/d" + DATAVERSE, "direct": "/g" + DIRECT}
_LOOP = "event loop and system calls"


_OWNERS = {
    "aiohttp/": "aiohttp's client",
    "coalescer/transport/": "transport",
    "coalescer/proxy/": "proxy",
    "coalescer/batching/": "batching",
    "coalescer/scheduler/": "scheduler",
    "coalescer/dialects/": "dialects",
}


def _owner(frames: list[str]) -> str:
    """The innermost frame of these packages gets the time of the code below it."""
    if frames[-1].startswith("write ") and "connection.py" in frames[-1]:
        return _LOOP
    owners = (
        owner for frame in reversed(frames) for path, owner in _OWNERS.items() if path in frame
    )
    return next(owners, _LOOP)


def _record(path: str, seconds: int) -> list[tuple[list[str], int]]:
    with (
        servers.upstream() as service,
        servers.coalescer(service, g={}, d={"dialect": "dataverse"}) as ours,
        wrk.running(ours, wrk.Load(path), seconds + 30),
        tempfile.TemporaryDirectory() as directory,
    ):
        time.sleep(0.5)
        output = Path(directory, "stacks")
        options = ["--format=raw", "--function", "--full-filenames", "--rate=250"]
        command = ["py-spy", "record", *options, f"-d{seconds}", f"-p{ours.pid}", f"-o{output}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        lines = [line.rpartition(" ") for line in output.read_text().splitlines()]
    return [(stack.split(";"), int(count)) for stack, _, count in lines]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.profile")
    parser.add_argument("--only", choices=_PATHS, help="one path, with its hottest functions")
    parser.add_argument("--seconds", type=int, default=10)
    arguments = parser.parse_args()
    owners = [*_OWNERS.values(), _LOOP]
    rows = []
    for name in [arguments.only] if arguments.only else _PATHS:
        by_owner, by_function = Counter[str](), Counter[str]()
        for frames, count in _record(_PATHS[name], arguments.seconds):
            by_owner[_owner(frames)] += count
            function, _, place = frames[-1].partition(" (")
            by_function[f"{function} ({place.rpartition('/')[2]}"] += count
        rows.append([name, *(f"{by_owner[owner] / by_owner.total():.0%}" for owner in owners)])
    table("Shares of the CPU time", ["", *owners], rows)
    if arguments.only:
        hottest = [[f, f"{n / by_function.total():.1%}"] for f, n in by_function.most_common(45)]
        table("Hottest functions", ["", "own time"], hottest)


main()
