"""The report's header: the hardware and the versions."""

import os
import platform
import re
import sys
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

from benchmarks.plan import Plan
from benchmarks.report import table
from jdse.runtime.devices import computing

_PACKAGES = ("jdse", "jax", "jaxlib", "numpy", "scipy", "pandas")
_PEERS = ("filterpy", "dynamax", "pandapower", "numba", "power-grid-model")


def report(plan: Plan) -> Iterator[str]:
    yield "# Benchmarks"
    if plan.quick:
        yield "**This is a smoke run. Its jobs are too small for the figures to mean anything.**"
    with computing(device=plan.device) as machine:
        devices = f"{len(machine.devices)} × {machine.devices[0].device_kind}"
    libraries = {
        f"{pool['internal_api']} {pool['version']}, kernel {pool.get('architecture', 'unknown')}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    forced = [f"{key}={value}" for key, value in os.environ.items() if key.startswith("OPENBLAS_")]
    facts = {
        "command": f"`{' '.join(['python -m benchmarks', *sys.argv[1:]])}`",
        "processor": f"{_processor()}; cores in use: {cores()}",
        "memory": f"{psutil.virtual_memory().total / 1e9:.0f} GB",
        "load at the start": f"{psutil.getloadavg()[0]:.2f}",
        "JAX's devices": devices,
        "BLAS": "; ".join(sorted(libraries) + forced),
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "packages": ", ".join(map(_with_version, _PACKAGES)),
        "peers": ", ".join(map(_with_version, _PEERS)),
        "rounds": plan.rounds,
    }
    yield table(("setting", "value"), facts.items())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def _with_version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"
