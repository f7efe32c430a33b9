"""A small study with planted faults of quality, written without the code under test."""

import shutil

import numpy as np
import pandas as pd
import studies
from datasets import MASK, MNI, Bids, tsv
from running import run_command

NAME = f"task-rest_space-{MNI}"
LABELS = ("1", "2", "3", "4", "5", "6", "7", "10")
# The head steps back and forth by this many mm, which is then its mean framewise displacement.
MOTION = dict(zip(LABELS, (0.10, 0.12, 0.90, 0.11, 0.13, 0.09, None, 0.14), strict=True))
NOISY, CUT = "5", "6"
MARKUP = "</script><b>site"
N_VOLUMES = 40


def source(label):
    return f"sub-{label}_{NAME}"


def write_study(bids):
    rng = np.random.default_rng(0)
    for label in LABELS:
        data = studies.run_volumes(rng, n_volumes=N_VOLUMES, noise=3 if label == NOISY else 1)
        if label == CUT:
            data[:, :, :5] = 0
        bids.bold(f"sub-{label}_task-rest", data)
        if MOTION[label]:
            names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
            table = pd.DataFrame(0.0, range(N_VOLUMES), names)
            table["trans_x"] = MOTION[label] * (np.arange(N_VOLUMES) % 2)
            name = f"sub-{label}_task-rest_desc-confounds_timeseries.tsv"
            bids.write(name, table.to_csv(sep="\t", index=False))
    table = {
        "participant_id": [f"sub-{label}" for label in LABELS],
        "age": range(20, 28),
        "site": [MARKUP] * 4 + ["north"] * 4,
        "group": ["patient", "control"] * 4,
    }
    bids.write("participants.tsv", pd.DataFrame(table).to_csv(sep="\t", index=False))
    return bids


def build_decomposed(folder):
    bids = write_study(Bids(folder / "bids", run_command))
    bids.run("--n-components", 4, "--denoise")
    return bids


def copied(study, folder):
    shutil.copytree(study.root.parent, folder)
    return Bids(folder / "bids", run_command)


def quality(bids, name=NAME):
    return tsv(bids.out / f"group/{name}_quality.tsv").set_index("participant_id")


def excluded(bids):
    return quality(bids)["excluded"].dropna().to_dict()


CUT_SHARE = MASK[:, :, 5:].sum() / MASK.sum()
