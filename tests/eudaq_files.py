"""Writes EUDAQ2 native files from lists of pixels. It shares no code with the decoders."""

import itertools
import struct

BEGIN_OF_RUN, END_OF_RUN, FAKE, PACKET, TRIGGER = 1, 2, 4, 8, 16


def _hash(text):
    value = 5381
    for letter in reversed(text.encode()):
        value = (33 * value ^ letter) % 2**32
    return value


def _string(data):
    return struct.pack("<I", len(data)) + data


def event(description, trigger, *blocks, stream=0, flags=TRIGGER, tags=None, begin=0, subs=()):
    tags = tags or {}
    header = _hash("RawEvent"), 2, flags, stream, 7, 0, trigger, _hash(description), begin, begin
    pieces = [struct.pack("<8I2Q", *header), _string(description.encode())]
    pieces.append(struct.pack("<I", len(tags)))
    pieces += [_string(word.encode()) for pair in tags.items() for word in pair]
    pieces.append(struct.pack("<I", len(blocks)))
    pieces += [struct.pack("<I", number) + _string(block) for number, block in enumerate(blocks)]
    return b"".join([*pieces, struct.pack("<I", len(subs)), *subs])


def packet(trigger, *subs):
    return event("TriggerIDSyncOnline", trigger, flags=PACKET | TRIGGER, subs=subs)


def tlu(trigger):
    return event("TluRawDataEvent", trigger, bytes([0] * 6 + [1]), begin=1000 * trigger)


def _mimosa_frame(planes, pivot):
    frame = struct.pack("<I2H", 0x55515555, pivot, 0)
    for number, pixels in enumerate(planes):
        words = []
        for row in sorted({row for _, row in pixels}):
            states = []
            for col in sorted(col for col, own in pixels if own == row):
                if states and len(states[-1]) < 4 and states[-1][-1] == col - 1:
                    states[-1].append(col)
                else:
                    states.append([col])
            for first in range(0, len(states), 9):
                some = states[first : first + 9]
                words += [16 * row + len(some), *(4 * run[0] + len(run) - 1 for run in some)]
        words += [0] * (len(words) % 2)
        frame += struct.pack("<I", 0x55515555) if number else b""
        frame += struct.pack(f"<I2H{len(words)}HI", 1, *[len(words) // 2] * 2, *words, 0xAA51AA50)
    return frame


def mimosa(trigger, planes, pivot=0):
    """The pixels of each plane. Each frame also has a hit of another time, beyond the pivot."""
    edge = (pivot + 64) % 9216 // 16
    first = [[p for p in own if p[1] >= edge] + ([(5, edge - 1)] if edge else []) for own in planes]
    second = [[p for p in own if p[1] < edge] + [(5, edge)] for own in planes]
    frames = _mimosa_frame(first, pivot), _mimosa_frame(second, pivot)
    return event("NiRawDataEvent", trigger, *frames)


def alpide(trigger, plane, pixels):
    places = sorted(
        (col // 2, 2 * row + (col % 2 if row % 2 == 0 else 1 - col % 2)) for col, row in pixels
    )
    chip = b""
    for region, inside in itertools.groupby(places, lambda place: place[0] // 16):
        chip += bytes([0xC0 + region])
        waiting = list(inside)
        while waiting:
            double_column, address = waiting.pop(0)
            hit_map = 0
            while waiting and waiting[0] <= (double_column, address + 7):
                hit_map += 2 ** (waiting.pop(0)[1] - address - 1)
            word = 1024 * (double_column % 16) + address
            chip += (
                struct.pack(">HB", word, hit_map) if hit_map else struct.pack(">H", 0x4000 + word)
            )
        chip += b"\xf1\xf0" if trigger % 5 == 0 else b""
    chip = b"\xa0\x11" + chip + b"\xb0" if pixels else b"\xe0\x11"
    block = b"\xaa" * 4 + struct.pack("<IQ", trigger, 0) + chip + b"\xff" * (-len(chip) % 4)
    return event(f"ALPIDE_plane_{plane}", trigger, block + b"\xbb" * 4, stream=plane)


def adenium(trigger, planes):
    block = b""
    for number, pixels in enumerate(planes):
        count = len(pixels)
        block += bytes(
            [number, count] if count < 128 else [number, 128 + count // 256, count % 256]
        )
        for col, row in pixels:
            value = 512 * col + row
            block += bytes([value // 128**2, value // 128 % 128, value % 128])
    return event("AdeniumRawDataEvent", trigger, block)
