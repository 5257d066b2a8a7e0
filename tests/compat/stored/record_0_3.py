"""Writes the states of release 0.3 that were caught in the middle of something. Run it with that release."""

import gzip
import json
import tempfile
from pathlib import Path

from mmkernel import AwareUCB
from mmkernel.bandit.registry import make_policy
from mmkernel.io import save_state
from tests.compat import scenario

HERE = Path(__file__).parent


def keep(name, write):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "saved.npz"))
        (HERE / f"{name}-0.3.npz.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))


if __name__ == "__main__":
    found = {}
    for kind in ("dk-ucb", "dk-ucb-compact", "dk-ucb-aware"):
        (policy := make_policy(kind)).warm_start(scenario.log())
        keep(f"{kind}-unit-unknown", policy.save)

    scenario.choose_without_rewards(policy := AwareUCB())
    keep("awaiting", policy.save)
    found["awaiting"] = scenario.give_late_rewards(policy)

    scenario.play(policy := make_policy("dk-ucb-aware", scenario.FITTED_OPTIONS), range(10))
    keep("fitted-options", lambda path: save_state(path, "state", 1, policy.state_dict()))
    found["fitted-options"] = scenario.play(policy, [10])["mean"]
    (HERE / "expected-0.3.json").write_text(json.dumps(found) + "\n")
