"""Whatever the bytes, a reader returns or raises InputError."""

import gzip
import json
import random
from pathlib import Path

import pandas as pd
import pytest

from jaxmember.errors import InputError
from jaxmember.io.detections import read_detections, read_mot
from jaxmember.io.model_files.model_file import load_model
from jaxmember.io.tracks import read_tracks

ROUNDS = 150
LOG = b"""time,sensor,x (m),y,range,bearing,sensor_x,sensor_y
0,gps,1.5,2,,,,
1,radar,,,70,1,3,4
3,radar,,,,,5,6
"""
FERRY = [{"sensorID": 2, "time": 1.5, "ownshipPosition": [1, 2], "measurement": [[1, 2], [3, 4]]}] * 2
SAMPLES = {
    "log": LOG,
    "european log": LOG.replace(b",", b";").replace(b".", b","),
    "utf-16 log": LOG.decode().encode("utf-16"),
    "gzip log": gzip.compress(LOG, mtime=0),
    "dated log": b"time,sensor,lat,lon\n2025-12-20T10:00:00.5+01:00,gps,63.1,10\n2025-12-20T09:01Z,gps,,\n",
    "ferry log": json.dumps(FERRY).encode(),
    "local log": b"date,time,sensor,x,y\n26/10/25,02:59:58,gps,1,2\n26-Oct-2025,2:00:01 AM,gps,1,2\n",
    "midnight log": b"time,sensor,x,y\n23:59:58.5,gps,1,2\n00:00:01,gps,1,2\n00:00:02,gps,1,2\n",
    "days log": b"time (days),sensor,x,y\n45956.12,gps,1,2\n45956.09,gps,1,2\n45956.2,gps,1,2\n",
    "long log": b"time,sensor,x,y\n" + b"".join(b"%d,gps,1.25,2.75\n" % time for time in range(12)),
    "json lines log": b'{"time":0,"sensor":"gps","x":1,"y":2}\n{"time":1,"sensor":"gps","all":[{"x":1,"y":2.5}]}\n',
    "json log": b'[{"time":0,"sensor":"radar","range":[1,2],"bearing":[0,1],"ego":{"x":1},"sensor_x":1,"sensor_y":2}]',
    "boxes as tracks": b"1,1,10,20,10,40,1,1,0.5\n3,2,12,20,14,44,0,1,1\n",
    "tracks": b"time,track,x,y,existence,note\n0,1,2.5,3,0.9,a\n1,,,,,\n2,b,4,5,1,'=c\n",
    "ferry tracks": json.dumps([[{"targetID": 1, "position": [1, 2, 0]}]] * 2).encode(),
    "boxes": b"1,-1,10,20,10,40,0.9,-1,-1,-1\n3,-1,12,20,14,44,0.8,-1,-1,-1\n",
    "model": (Path(__file__).parent / "data" / "version1.toml").read_bytes(),
}
PIECES = [bytes([byte]) for byte in b",;\"'#[]{}=-.:09 \n\r\t\x00\xff"]
PIECES += b"[] {} e99 e999 e-320 nan inf true null \xc3\xa9".split(b" ")


def mangle(content, rng):
    for _ in range(rng.randint(1, 3)):
        start, other = rng.randint(0, len(content)), rng.randint(0, len(content))
        new = rng.choice([b"", rng.randbytes(1), content[other : other + 12], *rng.choices(PIECES, k=4)])
        content = content[:start] + new + content[start + rng.choice([0, 0, 1, 1, 3, 10, 999]) :]
    return content


@pytest.mark.filterwarnings("ignore::jaxmember.errors.TrackingWarning")
@pytest.mark.parametrize("kind", [*SAMPLES, "parquet log"])
@pytest.mark.parametrize(
    "options", [{}, {"skip_bad_rows": True, "time_zone": "Europe/Oslo"}], ids=["plain", "skipping"]
)
def test_only_input_errors_escape(model, changed, saved, kind, options):
    if kind == "parquet log":
        pytest.importorskip("pyarrow")
    sample = SAMPLES.get(kind) or pd.read_csv(saved(LOG)).to_parquet()
    saved(SAMPLES["ferry log"], "s_detections.json")
    read = {
        "log": lambda path: read_detections(path, changed("radar", position=None).replace(crs=(63, 10)), **options),
        "boxes": lambda path: read_mot(path, model.replace(sensors=model.sensors[:1])),
        "tracks": lambda path: read_tracks(path, **options),
        "model": load_model,
    }[kind.split()[-1]]
    if options or kind not in ("local log", "days log"):  # these repeat an hour, so they need the zone
        read(saved(sample, "s_groundTruth.json"))
    rng, messages = random.Random(kind + "skipping" * bool(options)), []
    for _ in range(ROUNDS):
        try:
            read(saved(mangle(sample, rng), "s_groundTruth.json"))
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert [message for message in messages if "s_groundTruth.json" not in message] == []
