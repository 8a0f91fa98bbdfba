"""Measurements for docs/benchmarks.md. Run `python -m benchmarks.NAME` on an idle machine."""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
