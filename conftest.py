import os

# pytest would import a single file such as hepposition/jobs/scan.py a second time for its doctests,
# and so put the module in the place of the function `jobs.scan`.
import hepposition.jobs  # noqa: F401

# For the workers of `pytest -n`, whose idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
