"""Packs two parcels with a label printer that jams once. The jammed attempt sends no mail.

python examples/shipping/ship.py
"""

from pathlib import Path
from typing import Any

from airlock_green import enqueue
from airlock_green.workflow import Workflow

jams = [OSError("the printer jammed")]


def pack(data: Any, box: str) -> None:
    print(f"packed parcel {data['left']} in a box of size {box}")
    enqueue(print, f"mail: parcel {data['left']} of order {data['order']} is on its way")


def label(data: Any) -> None:
    if jams:
        raise jams.pop()


handlers: dict[str, Any] = {
    "stock.count": lambda data: None,
    "stock.pick": lambda data: {"left": data["left"] - 1},
    "stock.pack": pack,
    "stock.unpack": lambda data, box: print(f"unpacked parcel {data['left']}"),
    "carrier.label": label,
}

flow = Workflow.from_file(Path(__file__).with_name("ship.json"), handlers)
run = flow.run({"order": 7})
print(run.to_mermaid())
