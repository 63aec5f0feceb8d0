"""Accuracy of mutual information and the bladder decoders. All data are simulated."""

import numpy as np
import pandas as pd

from skad import make_dataset
from skad.datasets import simulate_bladder_cells, simulate_cystometry
from skad.decoding import (
    BandSelector,
    BladderPressure,
    LinearisedFilterDecoder,
    NerveBandPower,
    OptimalLinearFilter,
    PiecewiseLinearDecoder,
    TimeBlockSplit,
    evaluate_cell_loss,
    evaluate_decoder,
    fibre_types,
    firing_rates,
    mutual_information,
)


def information() -> None:
    for rho in (0, 0.3, 0.6, 0.9, 0.99):
        rng, exact = np.random.default_rng(0), -0.5 * np.log(1 - rho**2) + 0
        draws = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], (10, 5000))
        errors = np.array([mutual_information(*draw.T) - exact for draw in draws])
        print(
            f"rho {rho}: exact {exact:.3f} nats, mean error {errors.mean():+.3f}, "
            f"largest {np.abs(errors).max():.3f}"
        )


def whole_nerve() -> None:
    decoders = {
        "curve": PiecewiseLinearDecoder(),
        "filter": OptimalLinearFilter(),
        "both": LinearisedFilterDecoder(),
        "curve, thesis": PiecewiseLinearDecoder(invert=True, sum_columns=True),
        "filter, thesis": OptimalLinearFilter(sum_columns=True),
        "both, thesis": LinearisedFilterDecoder(invert=True, sum_columns=True),
    }
    scores, exact = {}, []
    for rat in simulate_cystometry(6, random_state=1):
        X, y, _ = make_dataset(rat, BladderPressure(), step=0.5)
        table = NerveBandPower().fit_transform(X)
        for fold in TimeBlockSplit().split(table):
            selector = BandSelector().fit(table.iloc[fold[0]], y[fold[0]])
            exact.append(np.array_equal(selector.support_, np.arange(20) >= 4))
            for name, decoder in decoders.items():
                score = evaluate_decoder(decoder, selector.transform(table), y, cv=[fold])
                scores[name, rat.subject, len(exact)] = score.iloc[0]
    by_rat = pd.DataFrame(scores).T.groupby(level=[0, 1]).mean()
    print(f"Exactly the planted bands were selected in {sum(exact)} of {len(exact)} folds")
    print(by_rat.groupby(level=0).agg(["mean", "std"]).round(3).to_string())
    print(by_rat["rmse"].unstack().round(2).to_string())


def population() -> None:
    scores, right = [], []
    for seed in range(10, 16):
        cells = simulate_bladder_cells((10, 10, 4, 6), random_state=seed)
        rates = firing_rates(cells.spikes, cells.pressure.index)
        right.extend(
            fibre_types(rates, cells.pressure)["type"].fillna("") == cells.types.fillna("")
        )
        scores.append(evaluate_cell_loss(rates, cells.pressure))
    print(f"{sum(right)} of {len(right)} cells got their planted type")
    print(pd.concat(scores).groupby(level=0).agg(["mean", "std"]).round(3).to_string())


def main() -> None:
    information()
    whole_nerve()
    population()


if __name__ == "__main__":
    main()
