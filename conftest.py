import os

# pytest would import a single file such as hepposition/detector/beam.py a second time for its
# doctests, after its package has done so.
import hepposition.detector  # noqa: F401

# For the workers of `pytest -n`, whose idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
