"""Small files in the cyclers' binary formats, written by hand."""

import struct
from datetime import UTC, datetime

import numpy as np
from scipy.io import savemat

from support.exports import stamp, write

_TIME, _EWE, _CHARGE = 4, 6, 7  # EC-Lab's numbers for its columns


def _module(name, content, day, version=0):
    head = name.ljust(10) + name.ljust(25) + struct.pack("<II", len(content), version) + day
    return b"MODULE" + head + content


def write_mpr(path, samples, is_finished=True):
    """With the charge passed and no current, as EC-Lab's GCPL technique saves it. Its log is added at the end."""
    start_s = samples.time_s[0]
    rows = np.zeros(len(samples), [("time", "<f8"), ("ewe", "<f4"), ("charge", "<f8")])
    rows["time"], rows["ewe"] = samples.time_s - start_s, samples.voltage_v
    rows["charge"] = samples.current_a * np.diff(samples.time_s, prepend=start_s) / 3.6
    data = struct.pack("<IB3H", len(rows), 3, _TIME, _EWE, _CHARGE).ljust(405, b"\0") + rows.tobytes()
    log = bytes(465) + struct.pack("<d", start_s / 86_400 + 25_569) + bytes(200)
    day = stamp(start_s, "%m/%d/%y").encode()
    modules = _module(b"VMP Set", b"", day) + _module(b"VMP data", data, day, 2)
    magic = b"BIO-LOGIC MODULAR FILE\x1a".ljust(48) + bytes(4)
    return write(path, magic + modules + _module(b"VMP LOG", log, day) * is_finished)


def write_struct_mat(path, samples):
    names = "unix_time", "current_A", "voltage_V", "temperature_C"
    savemat(path, {"log": dict(zip(names, samples.columns, strict=True)) | {"operator": "x"}}, do_compression=True)
    return path


def write_nasa_mat(path, runs):
    def run(samples):
        names = "Time", "Current_measured", "Voltage_measured", "Temperature_measured"
        data = dict(zip(names, (samples.time_s - samples.time_s[0], *samples.columns[1:]), strict=True))
        return "charge", np.array(datetime.fromtimestamp(samples.time_s[0], UTC).timetuple()[:6], float), data

    sweep = "impedance", np.ones(6), {"Re": 0.05}
    cycle = np.array([sweep, *map(run, runs)], [("type", object), ("time", object), ("data", object)])
    savemat(path, {"B0001": {"cycle": cycle}})
    return path
