"""One pass through an EUDAQ2 file, which finds its devices, its planes and its events."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.io.files import cached_per_file
from hepposition.io.formats.eudaq import payloads, stream, tlu
from hepposition.io.formats.eudaq.custom import UserDecoder
from hepposition.io.formats.eudaq.payloads import Payload
from hepposition.io.formats.eudaq.stream import FragmentContents

# A device's planes are those that occur in so many of its first events.
_SAMPLE_EVENTS = 2000
# A device or plane with a smaller share of the events is taken for a damaged number.
_LEAST_SHARE = 0.01
# More devices than a set-up can have planes mean that the file is damaged.
_MOST_DEVICES = 1000


@dataclass
class DaqDevice:
    """What sends fragments: a telescope, a DUT or the TLU.

    Attributes
    ----------
    key
        Its value of the fragments' field `device`.
    decoder
        What turns its blocks into hits. The TLU and unknown payloads have none.
    events, own_events
        The number of its fragments with data, and of those among them that are no sub-events.
    rising
        How many of them have a valid trigger number above that of the one before.
    first, last
        Its first and its last fragment.
    coverage
        How often the first fragments cover each set of planes, which is given as bits.
    """

    key: int
    stream: int
    decoder: Payload | UserDecoder | None
    first: FragmentContents
    last: FragmentContents
    events: int = 0
    own_events: int = 0
    rising: int = 0
    last_trigger: int = -1
    coverage: Counter[int] = field(default_factory=Counter)

    @property
    def description(self) -> str:
        """The name of its payload."""
        return self.first.description

    @property
    def is_tlu(self) -> bool:
        """Whether it is the Trigger Logic Unit."""
        return self.description == tlu.DESCRIPTION

    def plane_numbers(self) -> list[int]:
        """Return the numbers that its decoder gives to its planes."""
        if isinstance(self.decoder, UserDecoder):
            return list(self.decoder.planes)
        events = [
            sum(count for bits, count in self.coverage.items() if bits >> number & 1)
            for number in range(payloads.MAX_PLANES)
        ]
        return [number for number, n in enumerate(events) if n > _LEAST_SHARE * max(events)]


class RawPlane(NamedTuple):
    """A plane of the file. Its device's decoder calls it `own_number`, and EUDAQ `number`."""

    name: str
    number: int
    own_number: int
    device: DaqDevice


class ByteZone(NamedTuple):
    """A range of bytes with whole events: how many have data, and their trigger numbers."""

    start: int
    stop: int
    events: int
    lowest: int
    median: int
    highest: int


@dataclass(frozen=True)
class FileIndex:
    """What one pass has found.

    Attributes
    ----------
    devices
        Those whose fragments make the events: the TLU, and those with a decoder.
    others
        The unknown payloads, and the devices with so few fragments that they are taken for damage.
    unread_bytes
        The bytes after the last whole event.
    """

    devices: list[DaqDevice]
    others: list[DaqDevice]
    planes: list[RawPlane]
    zones: list[ByteZone]
    unread_bytes: int

    @property
    def joins_by_trigger(self) -> bool:
        """Whether the devices' events stand one by one, and not together in packets."""
        return len(self.devices) > 1 and any(
            2 * device.own_events > device.events for device in self.devices
        )


def with_data(fragments: Array) -> Array:
    """Return the fragments that are not fake, mere packets, or mere marks of a run's two ends."""
    flags = fragments["flags"]
    is_packet = ((flags & stream.PACKET) != 0) | (fragments["sub_events"] > 0)
    is_mark = (flags & stream.BEGIN_OR_END_OF_RUN) != 0
    is_mark &= (flags & stream.HAS_TRIGGER) == 0
    has_data = (fragments["blocks"] > 0) | ~(is_packet | is_mark)
    return np.asarray(fragments[has_data & ((flags & stream.FAKE) == 0)])


@cached_per_file
def index_of(file: str, most_events: int, decoders: tuple[UserDecoder, ...]) -> FileIndex:
    """Return the index of a file, with at most `most_events` events in each zone."""
    by_description = {decoder.description: decoder for decoder in decoders}
    found: dict[int, DaqDevice] = {}
    zones = []
    size = Path(file).stat().st_size
    unread = size
    for window in stream.windows(file, 0, size, most_events):
        fragments = with_data(window.fragments)
        for key in np.unique(fragments["device"]).tolist():
            own = fragments[fragments["device"] == key]
            if key not in found:
                first = stream.contents_of(window.data, own["start"][0])
                name = first.description
                decoder = by_description.get(name) or payloads.payload_of(name)
                found[key] = DaqDevice(key, int(own["stream"][0]), decoder, first, first)
            if len(found) > _MOST_DEVICES:
                raise InputError(
                    f"{file}: there are over {_MOST_DEVICES} devices by byte {window.offset}, so "
                    "the file is damaged. Copy it again."
                )
            _count(found[key], window, own)
        known = [key for key, device in found.items() if device.decoder or device.is_tlu]
        zones += _zones(window, fragments[np.isin(fragments["device"], known)])
        unread = size - window.offset - len(window.data)

    # Status events carry temperatures and currents.
    senders = [each for each in found.values() if each.decoder or "_status" not in each.description]
    most = max((each.events for each in senders if each.decoder), default=0)
    devices = [
        each
        for each in senders
        if (each.decoder or each.is_tlu) and each.events > _LEAST_SHARE * most
    ]
    keys = {device.key for device in devices}
    others = [each for each in senders if each.key not in keys]
    return FileIndex(devices, others, _planes(devices), zones, unread)


def _count(device: DaqDevice, window: stream.ByteWindow, own: Array) -> None:
    """Add a window's fragments of a device to its counts."""
    if isinstance(device.decoder, Payload) and device.events < _SAMPLE_EVENTS:
        sample = payloads.decode(device.decoder, window.data, own[: _SAMPLE_EVENTS - device.events])
        device.coverage.update(sample.covered[~sample.is_damaged].tolist())
    device.events += len(own)
    device.own_events += int(np.count_nonzero(own["is_sub_event"] == 0))
    triggers = np.append(
        device.last_trigger, own["trigger"][(own["flags"] & stream.HAS_TRIGGER) > 0]
    )
    device.rising += int(np.count_nonzero(np.diff(triggers) > 0))
    device.last_trigger = int(triggers[-1])
    device.last = stream.contents_of(window.data, own["start"][-1])


def _zones(window: stream.ByteWindow, fragments: Array) -> list[ByteZone]:
    """Return the window as a zone, or nothing if it has none of the fragments that are read."""
    if not len(fragments):
        return []
    triggers = np.sort(fragments["trigger"])
    lowest, median, highest = triggers[[0, len(triggers) // 2, -1]].tolist()
    events = len(np.unique(fragments["event"]))
    stop = window.offset + len(window.data)
    return [ByteZone(window.offset, stop, events, lowest, median, highest)]


def _planes(devices: list[DaqDevice]) -> list[RawPlane]:
    """Return the planes in the order of their numbers, with the names that Corryvreckan uses."""
    planes = []
    for device in devices:
        decoder = device.decoder
        sensor = decoder.sensor if isinstance(decoder, Payload) else device.description
        for own in device.plane_numbers():
            number = device.stream if decoder is payloads.ALPIDE else own
            planes.append(RawPlane(f"{sensor}_{number}", number, own, device))
    uses = Counter(plane.name for plane in planes)
    distinct = [
        plane._replace(name=f"{plane.name}_stream{plane.device.stream}")
        if uses[plane.name] > 1
        else plane
        for plane in planes
    ]
    return sorted(distinct, key=lambda plane: (plane.number, plane.name))
