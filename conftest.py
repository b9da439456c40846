# pytest would import a single file such as hepposition/jobs/scan.py a second time for its doctests,
# and so put the module in the place of the function `jobs.scan`.
import hepposition.jobs  # noqa: F401
