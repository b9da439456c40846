"""Strip telescopes around a pixel DUT, for `toy_beam.make_run`. Lengths are in µm."""

import numpy as np
from toy_beam import MM, PIXELS, ToyPlane, make_run

VIEW = ToyPlane(
    pitch=(50.0, 30 * MM),
    shape=(512, 1),
    thickness=300.0,
    material=0.003,
    binary=False,
    diffusion=8.0,
    threshold=0.08,
    noise=0.02,
)
# The DUT is the first plane of the list, and the stereo planes are the last.
DUT = 0


def strip_planes(view=VIEW, pairs=6, skew=0.0, stereo=(), dut=PIXELS):
    """So many pairs of x and y strips, and a plane at each `stereo` angle in degrees.

    The y strips are turned by `skew` degrees more than the set-up says.
    """
    upstream = [-(60 + 40 * step) * MM for step in range(pairs // 2)]
    downstream = [(60 + 40 * step) * MM for step in range(pairs - pairs // 2)]
    planes = [dut.but(z=0.0)]
    for z in sorted(upstream + downstream):
        stated = {"orientation": (0, 0, 90)}
        planes += [
            view.but(z=z),
            view.but(z=z + 2 * MM, orientation=(0, 0, 90 + skew), stated=stated),
        ]
    for angle, z in zip(stereo, (-50 * MM, 50 * MM), strict=False):
        planes.append(view.but(z=z, orientation=(0, 0, angle)))
    return planes


def random_strip_run(seed, particles=3000):
    """A run with 0.1 to 3 particles per event, noise, inefficient views, and perhaps stereo."""
    random = np.random.default_rng(seed)
    view = VIEW.but(
        binary=bool(random.integers(2)),
        efficiency=random.choice([1, 0.98, 0.93]),
        noise_hits=random.choice([0, 0.05, 0.3]),
    )
    stereo = random.choice([5, 20, 45, -30], random.choice([0, 0, 1, 2]), replace=False).tolist()
    planes = strip_planes(view, random.integers(3, 7), random.normal(0, 0.3), stereo)
    tracks = 0.1 * 30 ** random.random()
    # Without a stereo plane, only the events with one particle are left.
    events = particles / tracks * (1 if stereo else np.exp(tracks / 2))
    return make_run(planes, int(events), tracks=tracks, poisson=True, seed=seed)
