"""What is compiled, where it is kept, and that it runs on other processors."""

import json
import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import bayescop as bc

PROGRAM = """
import json
import bayescop as bc
from bayescop.compiler import codegen
from bayescop.quadrature import factor_integral

on_import = len(codegen._programs)
value = bc.FactorCopula(bc.Gumbel([1.5, 2, 3])).logpdf([0.9, 0.8, 0.95])
loops = [codegen._compile(key) for key in codegen._programs]
print(json.dumps({
    "value": value,
    "on_import": on_import,
    "loops": len(loops),
    "compiled": sum(not loop.cache_hits for loop in loops)
    + len(factor_integral._integrate_rows.stats.cache_misses),
}))
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 processor")
def test_an_old_processor_compiles_one_family_once(tmp_path):
    settings = {
        "NUMBA_CACHE_DIR": str(tmp_path),
        "NUMBA_CPU_NAME": "x86-64",
        "NUMBA_CPU_FEATURES": "",
    }
    first, second = (
        json.loads(
            subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | settings)
        )
        for _ in range(2)
    )
    here = bc.FactorCopula(bc.Gumbel([1.5, 2, 3])).logpdf([0.9, 0.8, 0.95])
    np.testing.assert_allclose([first["value"], second["value"]], here, rtol=1e-10)
    assert first["on_import"] == 0
    assert first["loops"] <= 5  # Gumbel's stages, and the sum of their derivatives.
    assert (first["compiled"], second["compiled"]) == (first["loops"] + 1, 0)
