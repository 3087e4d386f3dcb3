import argparse
import os
import platform
import time
from pathlib import Path

from benchmarks import aims, chart, closed_loop, cost, fleet, open_loop, overload, report, servers

_SCENARIOS = {
    "cpu": cost.cpu,
    "listeners": cost.listeners,
    "tracing": cost.tracing,
    "gains": closed_loop.gains,
    "growth": cost.growth,
    "footprint": cost.footprint,
    "losses": closed_loop.losses,
    "serial": closed_loop.serial_parts,
    "quota": aims.quota,
    "fleet": fleet.fleet,
    "overload": overload.overload,
    "slow-kinds": aims.slow_kinds,
    "varying-times": aims.varying_times,
    "side-by-side": aims.side_by_side,
    "latency-target": aims.latency_target,
    "urgency": aims.urgency,
    "large-answers": aims.large_answers,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--only", action="append", choices=[*_SCENARIOS, "windows"])
    parser.add_argument("--smoke", action="store_true", help="a moment each; figures mean nothing")
    parser.add_argument("--chart", type=Path, help="where to write the open-loop chart, as SVG")
    arguments = parser.parse_args()
    effort, started = report.SMOKE if arguments.smoke else report.FULL, time.monotonic()
    servers.allow_many_sockets()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}.")
    print(f"Upstreams are simulated. Medians of {effort.rounds} rounds (lowest to highest).")
    for name in arguments.only or [*_SCENARIOS, "windows"]:
        if name in _SCENARIOS:
            _SCENARIOS[name](effort)
            continue
        drawing = chart.draw(open_loop.windows(effort))
        if arguments.chart:
            arguments.chart.write_text(drawing)
    print(f"\nTook {time.monotonic() - started:.0f} s.")


main()
