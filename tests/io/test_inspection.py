import json
from pathlib import Path

import numpy as np
from rich.console import Console

from hepposition import io
from hepposition.detector import Setup

DATA = Path(__file__).with_name("data")


def started(path, folder):
    (folder / "start.toml").write_text(io.inspect(path).setup, "utf-8")
    return Setup.load(folder / "start.toml")


def test_the_starting_setups_read_their_files(rce, read, listed, write_trees, tmp_path):
    assert listed(read(rce, started(rce, tmp_path)).hits)[3] == [(p, 8, 3, 6) for p in range(4)]
    flat = {"EventNumber": [1, 1, 2], "det id": [7, 9, 7], "Col": [3, 4, 5], "Row": [0, 1, 2]}
    flat |= {"adc": np.array([[1, 8], [2, 0], [3, 3]])}
    path = write_trees(tmp_path / 'a "b".root', {"meta": {"run": [1] * 9}, "Hits": flat})
    expected = [[(0, 3, 0, 8), (1, 4, 1, 2)], [(0, 5, 2, 3)]]
    assert listed(read(path, started(path, tmp_path)).hits) == expected
    path = write_trees(tmp_path / "c.root", {f"t{p}": {"strip": [[p]]} for p in range(2)})
    assert listed(read(path, started(path, tmp_path)).hits) == [[(0, 0, 0, 1), (1, 1, 0, 1)]]
    assert len(started(DATA / "layouts.root", tmp_path).planes) == 3


def test_inspection_shows_names_as_they_are(write_trees, tmp_path):
    found = io.inspect(write_trees(tmp_path / "[bold].root", {"[red]t": {"a:smile:": [1.0]}}))
    assert json.loads(json.dumps(found.to_dict()))["trees"] == [
        {"name": "[red]t", "entries": 1, "branches": {"a:smile:": "double"}}
    ]
    console = Console(width=300)
    with console.capture() as capture:
        console.print(found)
    for text in (capture.get(), repr(found)):
        assert all(word in text for word in ("[bold].root", "[red]t", "a:smile:", "[[planes]]"))
    assert (found.format, io.inspect(DATA / "allpix.root").format) == ("unknown", "allpix")
