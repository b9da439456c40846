"""The reader of EUDAQ2's native files: which plane is which, the findings, and `inspect`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from hepposition.detector import Setup
from hepposition.detector.setup import plane_label, sensitive
from hepposition.errors import InputError
from hepposition.events import Events
from hepposition.findings import Finding, record
from hepposition.io import findings as kinds
from hepposition.io.checks import check_pitch, check_unread_detectors
from hepposition.io.formats.eudaq import custom, payloads, stream, tlu
from hepposition.io.formats.eudaq.building import DeviceReading, plan_parts, read_events
from hepposition.io.formats.eudaq.index import DaqDevice, FileIndex, RawPlane, index_of
from hepposition.io.formats.tabular import COMPLETE_THE_SETUP
from hepposition.io.guess import PITCH, SetupGuess, starting_setup
from hepposition.io.parts import PART_EVENTS, Part
from hepposition.io.reader import FileDescription, InputFile, Reader, TreeSummary

# The starts of EUDAQ's other files, which are recognised so that they are refused as what they are.
_OTHER_FILES = {
    b"_DET": "a file of EUDAQ 1, and only those of EUDAQ 2 are read",
    (0x0A9072F2).to_bytes(
        4, "little"
    ): "a file of EUDAQ's StandardEvents, and only raw ones are read",
}
# What `inspect` writes for a sensor that a user's decoder reads.
_UNKNOWN_SENSOR = {"pitch_x": PITCH, "pitch_y": PITCH, "columns": 4444, "rows": 4444}


class EudaqReader(Reader):
    """Reads the hits and the trigger numbers of a native file."""

    name = "eudaq2"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file starts with an event of EUDAQ, and a version in binary."""
        return file.head[:4] in (stream.SIGNATURE, *_OTHER_FILES) and b"\0" in file.head[4:16]

    def used_keys(self, file: InputFile, setup: Setup) -> set[str]:
        """Return the key that chooses the planes."""
        return {"plane_values"}

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Go through the file once, compare its planes with the set-up, and return the parts."""
        index = _index(file, size)
        findings = _check_index(file.name, index)
        if not index.planes:
            causes = "".join(f" {each.text.removeprefix(f'{file.name}: ')}" for each in findings)
            raise InputError(
                f"{file.name}: no event of this EUDAQ2 file has hits that can be decoded."
                + (causes or " Check that it is the file of the telescope.")
            )
        chosen = _choose_planes(file.name, index.planes, setup)
        record(*findings, *_check_planes(file.name, index.planes, chosen, setup))
        # An event takes the trigger number of the first device that has one.
        devices = sorted(index.devices, key=lambda device: (not device.is_tlu, device.key))
        readings = [_reading(device, chosen) for device in devices]
        return plan_parts(file.name, self.name, index, readings, size)

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Return the events of one part."""
        return read_events(part)

    def describe(self, file: InputFile) -> FileDescription:
        """List the devices, and give a set-up with their planes."""
        index = _index(file, None)
        devices = tuple(_summary(device, index) for device in (*index.devices, *index.others))
        advice = ["Raw data of EUDAQ2, which has no geometry."]
        setup = None
        if index.planes:
            advice.append(f'{COMPLETE_THE_SETUP} Make each DUT\'s role "dut".')
            setup = starting_setup(file.name, _guess(index.planes))
        for finding in _check_index(file.name, index):
            advice.append(finding.text.removeprefix(f"{file.name}: "))
        events = max((device.entries for device in devices), default=0)
        return FileDescription(self.name, " ".join(advice), events, devices, setup)


def _index(file: InputFile, size: int | None) -> FileIndex:
    if what := _OTHER_FILES.get(file.head[:4]):
        raise InputError(
            f"{file.name}: this is {what}. Load it in Corryvreckan, and write its pixels with the "
            "FileWriter."
        )
    return index_of(file.name, size or PART_EVENTS, tuple(custom.REGISTERED.values()))


def _check_index(file: str, index: FileIndex) -> list[Finding]:
    """Return the findings about the parts of a file that are not read."""
    findings = []
    if index.unread_bytes:
        text = (
            f"{file}: The last {index.unread_bytes} bytes are no whole event, as after a crash of "
            "the DAQ. The events before them are read."
        )
        findings.append(kinds.FILE_CUT_SHORT(text, bytes=index.unread_bytes))
    unknown = Counter[str]()
    for device in index.others:
        if device.decoder or device.is_tlu:
            text = (
                f"{file}: {device.description} with the stream number {device.stream} has only "
                f"{device.events} event(s), and is not read. Either that number is damaged, or the "
                "device has stopped early."
            )
            findings.append(kinds.PLANES_NOT_READ(text, detectors=[device.description]))
        else:
            unknown[device.description] += device.events
    if unknown:
        listed = ", ".join(f"{count} of {name!r}" for name, count in unknown.items())
        text = (
            f"{file}: Events with no decoder are skipped: {listed}. If they hold hits, give a "
            "Python function for them to hepposition.register_decoder."
        )
        findings.append(kinds.PAYLOAD_UNKNOWN(text, events=dict(unknown)))
    return findings


def _choose_planes(file: str, planes: Sequence[RawPlane], setup: Setup) -> dict[int, RawPlane]:
    """Return the file's plane for each of the set-up's that has one.

    They are chosen by `input.plane_values`, or else by their names, or else by their order.
    """
    sensors = sorted(sensitive(setup))
    uses = Counter(plane.number for plane in planes)
    known = {plane.name.casefold(): plane for plane in planes}
    values = setup.input.plane_values
    if values:
        known |= {str(plane.number): plane for plane in planes if uses[plane.number] == 1}
    wanted = [str(value).casefold() for value in values or [each.name for each in setup.planes]]
    if len(wanted) == len(setup.planes):
        chosen = {index: known[wanted[index]] for index in sensors if wanted[index] in known}
        if chosen and len({plane.name for plane in chosen.values()}) == len(chosen):
            return chosen
    if not values and len(uses) == len(planes) >= len(sensors):
        return dict(zip(sensors, planes, strict=False))
    names = ", ".join(plane.name for plane in planes)
    raise InputError(
        f"{file}: it is not clear which of its planes ({names}) are the "
        f"{len(sensors)} sensors of the set-up. Give these names to [[planes]], as `hepposition "
        "inspect` does, or list a different one for each in input.plane_values. Devices in "
        "separate files are not joined."
    )


def _check_planes(
    file: str, planes: Sequence[RawPlane], chosen: Mapping[int, RawPlane], setup: Setup
) -> list[Finding]:
    """Return the findings about planes that only one side has, or whose pitch differs."""
    names = [plane.name for plane in planes]
    findings = check_unread_detectors(file, names, [plane.name for plane in chosen.values()])
    for index in sorted(sensitive(setup)):
        label = plane_label(setup, index)
        if index not in chosen:
            text = (
                f"{file}: {label} has no hits in this file, which has {', '.join(names)}. Check "
                "the plane's name. Devices in separate files are not joined."
            )
            findings.append(kinds.PLANE_NOT_IN_FILE(text, plane=index))
        elif isinstance(payload := chosen[index].device.decoder, payloads.Payload):
            fix = "Check the pitch, and which of the file's planes this is."
            findings += check_pitch(file, chosen[index].name, payload.pitch, setup, index, fix)
    return findings


def _reading(device: DaqDevice, chosen: Mapping[int, RawPlane]) -> DeviceReading:
    planes = {own.own_number: index for index, own in chosen.items() if own.device is device}
    # Mimosa26 planes are known only by their place in a block, so none may be missing.
    numbers = device.plane_numbers() if device.decoder is payloads.MIMOSA26 else []
    covers = sum(1 << number for number in numbers)
    return DeviceReading(device.key, device.description, device.decoder, planes, covers)


def _summary(device: DaqDevice, index: FileIndex) -> TreeSummary:
    """Return a device as `inspect` lists it, with what it gives in the place of branches."""
    gives = {plane.name: "hits" for plane in index.planes if plane.device is device}
    if device.is_tlu:
        first, last = (sum(tlu.trigger_time(each)) for each in (device.first, device.last))
        gives["trigger"] = f"numbers up to {device.last_trigger}, over {(last - first) / 1e9:.6g} s"
    name = f"{device.description} (stream {device.stream})"
    return TreeSummary(name, device.events, gives or {"blocks": "not decoded"})


def _guess(planes: Sequence[RawPlane]) -> SetupGuess:
    """Return the planes by name, each with its sensor."""
    sensors = []
    for plane in planes:
        payload = plane.device.decoder
        if isinstance(payload, payloads.Payload):
            sensors.append(
                dict(zip(_UNKNOWN_SENSOR, (*payload.pitch, *payload.shape), strict=True))
            )
        else:
            sensors.append(_UNKNOWN_SENSOR)
    common = max(sensors, key=lambda sensor: (sensor is not _UNKNOWN_SENSOR, sensors.count(sensor)))
    guess = SetupGuess([], (None, None), [plane.name for plane in planes])
    guess.known_sections = {"sensor": common}
    for index, sensor in enumerate(sensors):
        if sensor is _UNKNOWN_SENSOR:
            guess.plane_placeholders[index] = {f"sensor.{k}": v for k, v in sensor.items()}
        else:
            own = {} if sensor == common else {f"sensor.{k}": v for k, v in sensor.items()}
            guess.plane_keys[index] = own | {"readout.binary": True}
    return guess
