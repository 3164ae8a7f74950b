"""Seconds from a new process to the start of sampling, with an empty cache and with a warm one.

Run it as ``python -m benchmarks.start_up``.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# The job ends where it would hand over to the sampler.
JOB = """
import sys, nutpie, bayescop as bc
nutpie.sample = lambda *args, **kwargs: sys.exit()
u = bc.FactorCopula(bc.Gumbel(2, dim=30)).rvs(764, random_state=1)
bc.fit(bc.FactorCopula(bc.Gumbel()), u)
"""


def seconds(code, cache):
    caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=os.environ | caches, check=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        cold, warm, imports = (seconds(code, cache) for code in (JOB, JOB, "import pymc, nutpie"))
        loops = len(list(Path(cache).rglob("*loop_*.nbi")))
    print(f"Empty cache {cold:.1f} s ({loops} loops compiled), warm cache {warm:.1f} s")
    print(
        f"Importing PyMC and nutpie alone: {imports:.1f} s; warm is {warm / imports:.1f} times it"
    )
