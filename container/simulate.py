"""Write the demo data and spec of each model named, or of all, and print the models' names."""

import json
import sys
from pathlib import Path

from fusion_app.registry import MODELS

for name in sys.argv[2:] or MODELS:
    bids_dir = Path(sys.argv[1], name, "bids")
    bids_dir.mkdir(parents=True)
    spec = MODELS[name].load("workflows", "demo")(bids_dir, 0)
    bids_dir.with_name("spec.json").write_text(json.dumps(spec))
    print(name)
