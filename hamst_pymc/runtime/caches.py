"""Starting without a writable cache folder. This module must be imported before PyTensor is."""

import atexit
import multiprocessing
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

from hamst_pymc.runtime.quiet import log


@cache
def report_no_cache() -> None:
    """Say, once, that nothing compiled can be kept."""
    if multiprocessing.current_process().name == "MainProcess":
        log.warning(
            "hamst_pymc found no writable cache folder, so every start will be slow while it compiles. "
            "Set HOME or NUMBA_CACHE_DIR to a folder that you can write to."
        )


def _give_pytensor_a_folder() -> None:
    """PyTensor cannot be imported without a folder to compile in, so lend it a temporary one."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    home = Path(os.path.expanduser("~"))
    if "pytensor" in sys.modules or "compiledir" in flags or "PYTENSORRC" in os.environ or os.name == "nt":
        return
    usual = home / ".pytensor"
    if os.path.exists(home / ".pytensorrc") or os.access(usual if os.path.exists(usual) else home, os.W_OK):
        return
    folder = tempfile.mkdtemp(prefix="pytensor-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, f"base_compiledir={folder}"]))


_give_pytensor_a_folder()
