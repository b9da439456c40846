"""The likely causes of a variation, by variable and quantity. Only these pairs are tested."""

from hepposition.testbeam.quality import findings as kinds
from hepposition.testbeam.quality.flatness.samples import (
    CHARGE,
    EFFICIENCY,
    MEAN,
    SIZE,
    TRACKED,
    TREND,
    WIDTH,
)

LIKELY_CAUSES = {
    kinds.VARIES_WITH_TIME: {
        MEAN: "a plane that moves or vibrates",
        TREND: "a plane that moves in z",
        WIDTH: "a change of angle, momentum or z, or lost synchronisation",
        SIZE: "files at different angles, thresholds or bias voltages",
        CHARGE: "a change of gain, bias voltage or timing",
        EFFICIENCY: "a plane that stops, or is desynchronised by more than quality.max_slip",
        TRACKED: "a desynchronisation by more than quality.max_slip, or a beam that stops",
    },
    kinds.VARIES_WITH_POSITION: {
        MEAN: "a rotation or scale that is not aligned, a wrong pitch, or weak or wider pixels",
        WIDTH: "bad or wider pixels, or material in a part of the beam",
        SIZE: "an uneven threshold, or bad or wider pixels",
        CHARGE: "an uneven gain or irradiation",
        EFFICIENCY: "a dead or irradiated region, which a mask or planes.N.roi leaves out",
    },
    kinds.VARIES_WITH_SLOPE: {
        MEAN: "a wrong z, order or pitch of the planes, or far more material than the set-up has",
        WIDTH: "slow particles or wrong matches, which a cut on the slope removes",
        SIZE: "a wide range of angles",
        CHARGE: "a second kind of particle",
    },
    kinds.VARIES_WITH_PARITY: dict.fromkeys(
        (MEAN, WIDTH, SIZE, CHARGE),
        "columns or rows that are decoded with the wrong parity, or cross-talk within pairs",
    ),
}
