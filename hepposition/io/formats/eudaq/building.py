"""The parts of an EUDAQ2 file, and the events that the fragments of one part make."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, Events
from hepposition.io.formats.eudaq import payloads, stream
from hepposition.io.formats.eudaq.custom import UserDecoder
from hepposition.io.formats.eudaq.index import ByteZone, FileIndex, with_data
from hepposition.io.formats.eudaq.payloads import DecodedHits, Payload
from hepposition.io.parts import PART_EVENTS, Part
from hepposition.io.records import NO_PLANE, NO_TRIGGER, Records, plane_index

# A hit takes 2 to 30 bytes of a file, so a part has at most a few million hits.
PART_BYTES = 2**22
# Trigger numbers have 32 bits.
_BEYOND_TRIGGERS = 2**32


@dataclass(frozen=True)
class DeviceReading:
    """How to read one device. `planes` maps its decoder's plane numbers to those of the set-up.

    A whole fragment covers the planes whose bits are set in `covers`.
    """

    key: int
    description: str
    decoder: Payload | UserDecoder | None
    planes: Mapping[int, int]
    covers: int


@dataclass(frozen=True)
class RawPart:
    """The devices of a part, the TLU first; and its trigger numbers, if they join the fragments."""

    devices: Sequence[DeviceReading]
    triggers: range | None
    has_triggers: bool


class _DeviceData(NamedTuple):
    """What one device has sent: each fragment's event, trigger number, damage and hit count."""

    event: Array
    trigger: Array
    is_damaged: Array
    counts: Array
    hits: Mapping[str, Array]


def plan_parts(
    file: str, format: str, index: FileIndex, devices: Sequence[DeviceReading], size: int | None
) -> list[Part]:
    """Return parts of about `size` events, or else of a size that bounds the memory."""
    groups = list(_grouped(index.zones, size or PART_EVENTS))
    has_triggers = any(device.rising for device in index.devices)

    def part(zones: Sequence[ByteZone], events: int, triggers: range | None) -> Part:
        ranges = tuple((zone.start, zone.stop) for zone in zones)
        return Part(file, format, events, ranges, details=RawPart(devices, triggers, has_triggers))

    if not index.joins_by_trigger:
        return [part(zones, sum(zone.events for zone in zones), None) for zones in groups]
    for device in index.devices:
        if 2 * device.rising <= device.events:
            raise InputError(
                f"{file}: the devices' events are stored one by one, and those of "
                f"{device.description} have no rising trigger numbers to join them on. Merge them "
                "with EUDAQ first, or record with a data collector that synchronises them."
            )
    borders = [0, *sorted({zones[0].median for zones in groups[1:]} - {0}), _BEYOND_TRIGGERS]
    events = max(device.events for device in index.devices) // (len(borders) - 1)
    return [
        part(
            [z for z in index.zones if z.highest >= low and z.lowest < high],
            events,
            range(low, high),
        )
        for low, high in itertools.pairwise(borders)
    ]


def _grouped(zones: Sequence[ByteZone], most_events: int) -> Iterator[list[ByteZone]]:
    """Yield consecutive zones that together fit into one part."""
    group: list[ByteZone] = []
    events = 0
    for zone in zones:
        if group and (
            events + zone.events > most_events or zone.stop - group[0].start > PART_BYTES
        ):
            yield group
            group = []
            events = 0
        group.append(zone)
        events += zone.events
    yield group


def read_events(part: Part) -> Events:
    """Return the events of a part.

    An event in which a device's data is damaged or missing is left empty and counted. Otherwise
    that device's planes would look inefficient.
    """
    plan = part.details
    assert isinstance(plan, RawPart), "the part was planned by `plan_parts`"
    dropped = Counter[str]()
    sent = _decode_part(part, plan)
    events = np.unique(np.concatenate([data.event for data in sent]))
    trigger = np.full(len(events), NO_TRIGGER)
    is_whole = np.ones(len(events), bool)
    sets = [Records.empty(len(events), HIT_TYPES)]
    for device, data in zip(plan.devices, sent, strict=True):
        place = np.searchsorted(events, data.event)
        is_first = trigger[place] == NO_TRIGGER
        trigger[place[is_first]] = data.trigger[is_first]
        if not device.planes:
            continue
        for fault, has_fault in _faults(device, plan, place, data.is_damaged, len(events)).items():
            reason = f"events with {fault} of {device.description} (left empty)"
            dropped[reason] += int(np.count_nonzero(has_fault & is_whole))
            is_whole &= ~has_fault
        hits = Records.in_events(events, [(np.repeat(data.event, data.counts), data.hits)])
        hits = hits.select(hits.columns["plane"] >= 0, dropped, NO_PLANE)
        sets.append(hits.typed(HIT_TYPES, dropped, "hits"))
    merged = Records.merge(sets[1:] or sets)
    if not is_whole.all():
        merged = merged.select(is_whole[merged.event()])
    triggers = trigger if plan.has_triggers else None
    return Events(merged.array(), trigger=triggers, dropped=dict(+dropped))


def _faults(
    device: DeviceReading, plan: RawPart, place: Array, is_damaged: Array, events: int
) -> dict[str, Array]:
    """Return for each kind of fault which events have it. `place` is each fragment's event."""
    fragments = np.bincount(place, minlength=events)
    faults = {"damaged data": np.bincount(place[is_damaged], minlength=events) > 0}
    # A user's device may send nothing when it has no hit, or several fragments for one trigger.
    if isinstance(device.decoder, Payload):
        faults["no data"] = fragments == 0
        if plan.triggers is not None:
            faults["a repeated trigger number"] = fragments > 1
    return faults


def _decode_part(part: Part, plan: RawPart) -> list[_DeviceData]:
    """Return what each device has sent in a part."""
    nothing = stream.ByteWindow(0, np.frombuffer(b"", np.uint8), np.zeros(0, stream.FRAGMENT))
    windows = (
        window
        for start, stop in part.ranges
        for window in stream.windows(part.file, start, stop, PART_EVENTS)
    )
    pieces: list[list[_DeviceData]] = [[] for _ in plan.devices]
    for window in itertools.chain([nothing], windows):
        fragments = with_data(window.fragments)
        if plan.triggers is None:
            # A window has fewer events than bytes, so these numbers rise through the file.
            fragments["event"] += window.offset
        else:
            trigger = fragments["event"] = fragments["trigger"]
            fragments = fragments[(trigger >= plan.triggers.start) & (trigger < plan.triggers.stop)]
        for device, held in zip(plan.devices, pieces, strict=True):
            own = fragments[fragments["device"] == device.key]
            held.append(_decode_device(part.file, device, window, own))
    return [_joined(held) for held in pieces]


def _decode_device(
    file: str, device: DeviceReading, window: stream.ByteWindow, own: Array
) -> _DeviceData:
    trigger = np.where(own["flags"] & stream.HAS_TRIGGER, own["trigger"], NO_TRIGGER)
    if device.decoder is None or not device.planes:
        none = np.zeros(len(own), np.int64)
        return _DeviceData(own["event"].copy(), trigger, none != 0, none, {})
    decoded: DecodedHits
    if isinstance(device.decoder, UserDecoder):
        decoded = device.decoder.decode(file, window, own)
    else:
        decoded = payloads.decode(device.decoder, window.data, own)
    is_damaged = decoded.is_damaged | ((decoded.covered & device.covers) != device.covers)
    number, col, row = decoded.pixels.T
    planes = np.array([*device.planes.values(), -1], np.int16)
    plane = planes[plane_index(number, list(device.planes))]
    hits = {"plane": plane, "col": col.copy(), "row": row.copy(), "charge": decoded.charge}
    return _DeviceData(own["event"].copy(), trigger, is_damaged, decoded.counts, hits)


def _joined(pieces: Sequence[_DeviceData]) -> _DeviceData:
    return _DeviceData(
        event=np.concatenate([piece.event for piece in pieces]),
        trigger=np.concatenate([piece.trigger for piece in pieces]),
        is_damaged=np.concatenate([piece.is_damaged for piece in pieces]),
        counts=np.concatenate([piece.counts for piece in pieces]),
        hits={key: np.concatenate([p.hits[key] for p in pieces]) for key in pieces[0].hits},
    )
