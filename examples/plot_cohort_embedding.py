"""
What varies across a cohort's windows?
======================================

An embedding is fitted without labels, and finds the few directions in which the features move
together. Do episodes lie along one of them? The rats are **simulated**.
"""

# %%
# Each feature is taken against the rat's own baseline. Otherwise the first axes would mostly
# tell the rats apart.
import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline, make_union

from skad import BurstFeatures, HRVFeatures, PressureRise, Windower, make_dataset
from skad.datasets import simulate_rats
from skad.report import plot_embedding
from skad.transformers import FeatureEmbedding

X, y, _ = make_dataset(simulate_rats(5, fs=4000), PressureRise(), step=5)
features = make_union(
    HRVFeatures(relative="difference", features="measurable"),
    BurstFeatures(relative="difference", features="measurable"),
    verbose_feature_names_out=False,
)
table = make_pipeline(Windower(30), features).set_output(transform="pandas").fit_transform(X)
table = table.filter(like="_diff")

# %%
# Each axis is named after the one feature that follows it best, and that could stand in for it.
embedding = FeatureEmbedding(n_components=2).fit(table)
print(f"Estimated dimension of the {table.shape[1]} features: {embedding.dimension_}")

ax = plot_embedding(embedding, table, np.where(y == 1, "AD", "normal"))
ax.set_title("30 s windows of five simulated rats")
plt.show()
