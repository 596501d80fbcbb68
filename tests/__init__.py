"""Settings that must be made before anything else is imported. The processes that tests start inherit them."""

import gc
import os
import sys

# As the command line does: idle BLAS threads spin, and take the cores from other tests.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Containers often forbid cached bytecode, and each process would then compile the whole product again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
gc.set_threshold(50_000)
