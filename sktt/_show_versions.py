"""A report for bug reports and benchmarks."""

from __future__ import annotations

import platform
from importlib import metadata

from sktt._kernels import dispatch
from sktt._kernels.threads import thread_count


def version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def show_versions() -> None:
    """Print the versions of sktt and its dependencies, OpenMP, the threads and the vector path."""
    packages = "sktt", "numpy", "scipy", "scikit-learn", "joblib", "matplotlib", "dask"
    report = {
        "python": f"{platform.python_version()} on {platform.platform()}",
        **{package: version_of(package) for package in packages},
        "OpenMP": f"yes ({dispatch.OPENMP_VERSION})" if dispatch.OPENMP_VERSION else "no",
        "threads": thread_count(None),
        "vector path": f"{dispatch.vector_path()} (of {', '.join(dispatch.vector_paths())})",
    }
    for name, value in report.items():
        print(f"{name:>12}: {value}")
