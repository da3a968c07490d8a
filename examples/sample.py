"""Write the tutorial's made-up inputs: `python examples/sample.py FOLDER`.

There are four caches in two regions, an access log from each, and an origin with every object.
"""

import random
import sys
from datetime import UTC, datetime
from pathlib import Path

REGIONS = {"ams-1": "eu", "fra-1": "eu", "nyc-1": "us", "sfo-1": "us"}
OBJECTS = [f"/videos/{number:03}.mp4" for number in range(1, 401)]
REQUESTS_PER_NODE = 4000
MIDNIGHT = 1_700_006_400


def write(folder: Path) -> None:
    rng = random.Random(0)
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    (folder / "origin" / "videos").mkdir(parents=True, exist_ok=True)
    sizes = {name: rng.randrange(5_000, 20_000) for name in OBJECTS}
    for name, size in sizes.items():
        (folder / "origin" / name[1:]).write_bytes(rng.randbytes(size))
    rows = [f"{node},{region},300kB\n" for node, region in REGIONS.items()]
    (folder / "nodes.csv").write_text("node,region,capacity\n" + "".join(rows))
    tastes = {
        region: [rng.uniform(0.2, 1) / rank for rank in range(1, len(OBJECTS) + 1)] for region in ("eu", "us")
    }
    for node, region in REGIONS.items():
        seconds = sorted(rng.randrange(86_400) for _ in range(REQUESTS_PER_NODE))
        names = rng.choices(OBJECTS, tastes[region], k=REQUESTS_PER_NODE)
        with (folder / "logs" / f"{node}.log").open("w") as log:
            for second, name in zip(seconds, names, strict=True):
                time = f"{datetime.fromtimestamp(MIDNIGHT + second, UTC):%d/%b/%Y:%H:%M:%S} +0000"
                log.write(f'192.0.2.1 - - [{time}] "GET {name} HTTP/1.1" 200 {sizes[name]}\n')


if __name__ == "__main__":
    write(Path(sys.argv[1]))
