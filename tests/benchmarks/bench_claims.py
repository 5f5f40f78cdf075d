"""The search at full size: no statement that stands may be accused, and few may go unjudged."""

from collections import Counter

import lqmfc
from lqmfc.analysis.claims.cases import deviation_alone
from lqmfc.analysis.claims.search import SEARCHED, search
from tests.benchmarks.timing import at_least, at_most
from tests.plants import PLANTS


def tally(what, found):
    rows = [(title, row) for title, rows in found.items() for row in rows]
    accused = [f"{row.statement} on {title}" for title, row in rows if row.verdict == "fails"]
    case = f"accusations among {len(rows):,} verdicts on {len(found)} {what}"
    yield at_most("; ".join([case, *accused]), len(accused), 0, unit="")
    held = Counter(row.statement for _, row in rows if row.verdict == "holds")
    fewest = min(SEARCHED, key=held.__getitem__)
    case = f"share of them on which the least judged statement, {fewest}, holds"
    yield at_least(case, 100 * held[fewest] / len(found), 90, unit="%")


def rows():
    yield from tally("random and ill-conditioned models", search(100))
    plants = {name: lqmfc.load_scenario(entries) for name, entries in PLANTS.items()}
    plants["microgrid"] = deviation_alone(plants["microgrid"])  # its M̂ is singular
    found = {name: lqmfc.check_claims(plant, 20, SEARCHED) for name, plant in plants.items()}
    yield from tally("plants in SI units", found)
