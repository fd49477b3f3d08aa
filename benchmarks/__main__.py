"""Measure speed and memory, and write the tables of docs/benchmarks.md.

python -m benchmarks                  # everything, about an hour on two cores
python -m benchmarks --quick          # gradients only
python -m benchmarks individuals --rows id-mle net-gradient
python -m benchmarks scale --device cuda --no-write
"""

import argparse
import re
from pathlib import Path

from benchmarks import individuals, models, peer, scale
from benchmarks.harness import ROOT

SECTIONS = {
    "gradient": peer.gradient,
    "sampling": peer.sampling,
    "individuals": individuals.against_peers,
    "growth": individuals.growth,
    "models": models.gradients,
    "configs": models.configs,
    "precision": models.precision,
    "validation": models.validation,
    "scale": scale.gradients,
    "million": scale.million,
}
PAGE = ROOT / "docs" / "benchmarks.md"

parser = argparse.ArgumentParser(
    "python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
)
parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
parser.add_argument("--quick", action="store_true", help="time gradients only")
parser.add_argument("--device", default="cpu")
parser.add_argument("--peer-seeds", type=int, nargs="+", default=[0, 1, 2], help="each takes about 11 minutes")
parser.add_argument("--rows", nargs="+", choices=individuals.ROWS, default=individuals.ROWS, help="of `individuals`")
parser.add_argument("--animals", type=int, default=0, help="try `individuals` or `growth` on a sample; writes nothing")
parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data", help="the third-party data sets")
parser.add_argument("--no-write", action="store_true", help="print the tables and leave the docs alone")
options = parser.parse_args()
if unknown := set(options.sections) - set(SECTIONS):
    parser.error(f"there is no section {', '.join(unknown)}")

for name in options.sections or (["gradient", "models"] if options.quick else SECTIONS):
    table = SECTIONS[name](options)
    if table is None:
        continue
    print(f"\n{name}\n{table}", flush=True)
    if not options.no_write and not options.animals:
        before, old, after = re.split(f"(<!-- {name} -->.*?<!-- end -->)", PAGE.read_text("utf-8"), flags=re.DOTALL)
        if name == "individuals":  # rows that were not run stay
            lines = [line for line in [*old.splitlines(), *table.splitlines()] if line.startswith("|")]
            table = "\n".join({line.split("|")[1]: line for line in lines}.values())
        PAGE.write_text(f"{before}<!-- {name} -->\n\n{table}\n\n<!-- end -->{after}", "utf-8")
