"""Fits the shipped E/I model on NEURD's two tables of dendritic features.

Usage: python scripts/fit_ei.py CELL_FEATURES_FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold, cross_val_predict

from neuroloom.models.cards import SHIPPED, Card, save_model

LABEL_COLUMNS = {"proofread": "cell_type", "borderline": "cell_type_manual"}


def main(folder: Path) -> None:
    cells = pd.concat(
        pd.read_csv(folder / f"ei_{name}.csv").pipe(
            lambda table, name=name: table.assign(origin=name, label=table[LABEL_COLUMNS[name]])
        )
        for name in LABEL_COLUMNS
    )
    features = cells[["spine_density", "syn_density_shaft"]].to_numpy()
    inhibitory = (cells["label"] == "inhibitory").to_numpy()
    model = LogisticRegression(C=10)
    folds = StratifiedGroupKFold(10, shuffle=True, random_state=0)
    held_out = cross_val_predict(model, features, inhibitory, groups=cells["segment_id"], cv=folds)
    scores = {
        f"accuracy_{name}": round(np.mean((held_out == inhibitory)[cells["origin"] == name]), 3)
        for name in LABEL_COLUMNS
    }
    model.fit(features, inhibitory)
    card = Card(
        kind="ei",
        data=f"Spine and shaft-synapse densities of {len(cells)} MICrONS cells, measured and "
        "labelled by Celii et al. (2025)",
        command="python scripts/fit_ei.py cell-features",
        scores=scores,
        scored_on="10-fold cross-validation, grouped by segment, on NEURD's own measurements",
    )
    save_model(
        SHIPPED / "ei.safetensors", card, {"weights": model.coef_[0], "bias": model.intercept_}
    )
    print(scores, model.coef_[0], model.intercept_)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
