"""Where the workflow's own files are, in a checkout or an installed package; and its folder."""

import os
from pathlib import Path

WORKING_FOLDER = "ENKFPAPER_WORKING_FOLDER"  # Set in a job whose rule gave it another one.


def lasting(path: str | Path) -> Path:
    """Seen from the workflow's folder. A `shadow` one is deleted, and may lack the user's code."""
    return Path(os.environ.get(WORKING_FOLDER, ""), path)


def packaged(name: str) -> Path:
    installed = Path(__file__).parents[1] / "packaged"
    return (installed if installed.is_dir() else Path(__file__).parents[3]) / name


def snakefile() -> str:
    """Find the workflow, for a Snakefile's ``include:`` or ``module``.

    Returns
    -------
    str
        The path of the Snakefile, in the checkout or inside the installed package.

    Examples
    --------
    >>> snakefile().endswith("Snakefile")
    True
    """
    return str(packaged("Snakefile"))
