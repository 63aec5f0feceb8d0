"""
Can bladder pressure be read from a nerve?
==========================================

A full bladder is the commonest trigger of autonomic dysreflexia. Here three decoders read its
pressure from a **simulated** pelvic nerve, and are scored on blocks of time they have not seen.
"""

# %%
# The target is continuous: the bladder pressure, twice a second. The features are the nerve's
# power in 50 Hz bands.
import matplotlib.pyplot as plt
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from skad import make_dataset
from skad.datasets import simulate_cystometry
from skad.decoding import (
    BandSelector,
    BladderPressure,
    LinearisedFilterDecoder,
    NerveBandPower,
    OptimalLinearFilter,
    PiecewiseLinearDecoder,
    TimeBlockSplit,
    nrmse,
)

X, pressure, _ = make_dataset(simulate_cystometry(), BladderPressure(), step=0.5)
bands = NerveBandPower().fit_transform(X)

# %%
# The bands are chosen inside each training fold. The curve knows that the nerve saturates, the
# filter averages out its noise, and the last decoder does both.
decoders = {
    "Curve": PiecewiseLinearDecoder(),
    "Filter": OptimalLinearFilter(sum_columns=True),
    "Curve, then filter": LinearisedFilterDecoder(),
}
minutes = X["stop"].to_numpy() / 60
_, axes = plt.subplots(3, figsize=(8, 6), sharex=True, sharey=True, layout="constrained")
for ax, (name, decoder) in zip(axes, decoders.items(), strict=True):
    pipeline = make_pipeline(BandSelector(), decoder)
    decoded = cross_val_predict(pipeline, bands, pressure, cv=TimeBlockSplit())
    ax.plot(minutes, decoded, linewidth=0.8, label="decoded")
    ax.plot(minutes, pressure, "k", linewidth=1, label="true (simulated)")
    ax.set_title(f"{name}: NRMSE {nrmse(pressure, decoded):.1%}", loc="left")
    ax.set(ylabel="cmH$_2$O", xlim=(1, 11))
axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
axes[-1].set_xlabel("Minutes")
plt.show()

# %%
# For comparison, the error of always guessing the mean:
print(f"NRMSE {pressure.std() / (pressure.max() - pressure.min()):.1%}")
