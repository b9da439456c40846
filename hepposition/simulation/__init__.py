"""Fast simulation of a test beam: tracks, energy deposition, charge transport and read-out.

`Simulator` makes events, and `digitise` reads kept charges out again. The other functions give
single steps of the model, for study: the collision spectrum, straggling, and the charge cloud.
"""

from typing import TYPE_CHECKING

from hepposition.common.lazy import import_on_use

if TYPE_CHECKING:
    from hepposition.simulation.deposition.collisions import CollisionSpectrum, collision_spectrum
    from hepposition.simulation.deposition.energy_loss import Straggling, convolution, straggling
    from hepposition.simulation.fluctuations import EnergyLossTerm, energy_loss_term
    from hepposition.simulation.simulator import Simulator, digitise
    from hepposition.simulation.transport.profiles import (
        ChargeCollection,
        charge_collection,
        charge_profile,
    )
else:
    import_on_use(__name__)

__all__ = [
    "ChargeCollection",
    "CollisionSpectrum",
    "EnergyLossTerm",
    "Simulator",
    "Straggling",
    "charge_collection",
    "charge_profile",
    "collision_spectrum",
    "convolution",
    "digitise",
    "energy_loss_term",
    "straggling",
]
