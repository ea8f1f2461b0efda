"""An edge node's messages as pysparkplug encodes them, for tests/external/sparkplug.rs.

With no argument it prints them as JSON, by name and in hexadecimal. Given a command in
hexadecimal, it prints that command's metrics as pysparkplug reads them.
"""

import json
import sys

import pysparkplug as sp
from pysparkplug import DataType, Metric

START_MS = 1_710_000_000_000
HEAT = {
    "int8": (DataType.INT8, -41),
    "int16": (DataType.INT16, -42),
    "int32": (DataType.INT32, -43),
    "int64": (DataType.INT64, -44),
    "uint8": (DataType.UINT8, 200),
    "uint64": (DataType.UINT64, 201),
    "float": (DataType.FLOAT, 50.1),
    "double": (DataType.DOUBLE, 50.2),
    "string": (DataType.STRING, "50.3"),
}


def at(seconds: int) -> int:
    return START_MS + 1000 * seconds


def birth_number(number: int) -> Metric:
    return Metric(START_MS, "bdSeq", DataType.INT64, value=number)


def heat(
    seconds: int, value: int | None, name: str | None = None, *, old: bool = False
) -> Metric:
    return Metric(
        at(seconds), name, DataType.INT16, value=value, alias=1, is_historical=old
    )


def messages() -> dict[str, bytes]:
    waveform = Metric(START_MS, "wave", DataType.FLOAT_ARRAY, value=(0.5, 1.5), alias=2)
    payloads = {
        "node birth": sp.NBirth(at(0), 0, (birth_number(7),)),
        "device birth": sp.DBirth(at(0), 1, (heat(-900, 50, "heat"), waveform)),
        "history": sp.DData(at(9), 2, (heat(2, 52, old=True), heat(1, -3, old=True))),
        "null": sp.DData(at(10), 3, (heat(10, None),)),
        "after a gap": sp.DData(at(20), 9, (heat(20, 51),)),
        "old death": sp.NDeath(None, birth_number(6)),
        "death": sp.NDeath(None, birth_number(7)),
    }
    for name, (datatype, value) in HEAT.items():
        declared = Metric(at(0), "heat", datatype, alias=1, is_null=True)
        payloads[f"{name} birth"] = sp.DBirth(at(0), 1, (declared,))
        changed = Metric(at(1), None, datatype, value=value, alias=1)
        payloads[f"{name} data"] = sp.DData(at(1), 2, (changed,))
    return {name: payload.encode() for name, payload in payloads.items()}


def main() -> None:
    if len(sys.argv) > 1:
        command = sp.NCmd.decode(bytes.fromhex(sys.argv[1]))
        print(json.dumps({metric.name: metric.value for metric in command.metrics}))
    else:
        print(json.dumps({name: raw.hex() for name, raw in messages().items()}))


if __name__ == "__main__":
    main()
