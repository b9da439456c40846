"""The plots of any result, by name."""

from __future__ import annotations

from hepposition.chain.triplet_run import SideBySide
from hepposition.errors import InputError
from hepposition.report.comparison import comparison_page
from hepposition.report.plot import Plot
from hepposition.report.run import resolution_page
from hepposition.report.scan import scan_page
from hepposition.report.telescope import analysis_page
from hepposition.studies.compare.result import Comparison
from hepposition.studies.scan.result import Scan, setups_of
from hepposition.testbeam.dut.result import Analysis
from hepposition.testbeam.triplet.result import Resolution


def plots(
    result: Resolution | SideBySide | Analysis | Comparison | Scan, *, fit_core: bool = False
) -> dict[str, Plot]:
    """List the plots that a result's report has. None is drawn until it is asked for.

    Parameters
    ----------
    result
        From `resolution`, `analyse`, or the jobs `side_by_side`, `compare` and `scan`.
    fit_core
        Add a Gauss function to the residuals, fitted within 2 σ of its mean.

    Returns
    -------
    dict
        Each `Plot` by its name, in the report's order. Lengths are in µm.

    Examples
    --------
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("3master")
    >>> result = hp.resolution(hp.simulate(setup, 2000, seed=1), setup)
    >>> list(hp.plots(result))[:3]
    ['residuals', 'in-pixel', 'residual-tails']
    """
    match result:
        case Resolution():
            page = resolution_page(SideBySide({result.estimator: result}), fit_core=fit_core)
        case SideBySide():
            page = resolution_page(result, fit_core=fit_core)
        case Analysis():
            page = analysis_page(result, fit_core=fit_core)
        case Comparison():
            page = comparison_page(result, fit_core=fit_core)
        case Scan() if not fit_core:
            page = scan_page(result, next(iter(setups_of(result).values())))
        case Scan():
            raise InputError("A scan has no residuals to fit. Leave out fit_core.")
        case _:
            raise InputError(
                f"An object of the type {type(result).__name__} has no plots. Give the result of "
                "resolution, side_by_side, analyse, compare or scan."
            )
    return {plot.name: plot for plot in page.plots}
