"""What the benchmarks share: their options, the device's name, and the tables that they write."""

import dataclasses
import os
import platform
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Options:
    output: Path
    quick: bool  # a few small cases, to catch errors; the figures mean nothing


def device() -> str:
    first = jax.devices()[0]
    name = first.device_kind
    if first.platform == "cpu":
        info = Path("/proc/cpuinfo")
        lines = info.read_text().splitlines() if info.exists() else []
        models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
        name = f"{models[0] if models else platform.machine()} CPU, {os.cpu_count()} cores"
    return f"{name}; JAX {jax.__version__}, Python {platform.python_version()}"


def commit() -> str:
    found = subprocess.run(
        ["git", "rev-parse", "--short", "HEAD"],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parent,
        check=False,
    )
    return found.stdout.strip() or "unknown"


def release_programs() -> None:
    """Each kernel takes memory maps, and Linux ends a process that holds about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 25_000:
        jax.clear_caches()


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def warm_seconds(runs: Sequence[Callable[[], Any]], budget: float = 0.4) -> list[float]:
    """The best time of each compiled run. They take turns, so that a busy spell hits them all."""
    times: list[list[float]] = [[] for _ in runs]
    for turn in range(30):
        for run, taken in zip(runs, times):
            for again in range(3):  # the later runs of a turn find their code in the cache
                if (turn < 2 and not again) or sum(taken) < budget:
                    taken.append(seconds(run))
    return [min(taken) for taken in times]


class Page:
    """A Markdown file that is printed as it grows."""

    def __init__(self, options: Options, name: str, title: str) -> None:
        options.output.mkdir(parents=True, exist_ok=True)
        self._path = options.output / f"{name}.md"
        self._path.write_text("")
        self.write(f"# {title}")
        self.paragraph(
            f"Written by `python -m benchmarks {name}` at commit {commit()} on: {device()}."
        )

    def write(self, text: str) -> None:
        print(text, flush=True)
        with self._path.open("a") as file:
            file.write(text + "\n")

    def paragraph(self, text: str) -> None:
        self.write(f"\n{text}")

    def table(self, title: str, *columns: str) -> None:
        self.write(f"\n## {title}\n")
        self.row(*columns)
        self.row("---", *["--:"] * (len(columns) - 1))

    def row(self, *cells: object) -> None:
        release_programs()
        self.write("| " + " | ".join(map(str, cells)) + " |")
