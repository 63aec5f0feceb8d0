"""How hard the simulated cohorts are for a plain model, and whether the clock gives them away."""

from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline, make_union

from skad import BurstFeatures, HRVFeatures, PressureRise, Windower, evaluate, make_dataset
from skad.datasets import simulate_people, simulate_rats


def report(title: str, recordings: list, stages: list, duration: float, step: float) -> None:
    X, y, groups = make_dataset(recordings, PressureRise(), step=step)
    features = make_union(*(s(relative="difference", features="measurable") for s in stages))
    table = make_pipeline(Windower(duration), features).set_output(transform="pandas")
    forest = RandomForestClassifier(50, min_samples_leaf=5, class_weight="balanced", random_state=0)
    result = evaluate(forest, table.fit_transform(X), y, groups)
    print(
        f"{title}: {len(y)} rows, {y.mean():.1%} positive, in {len(set(groups[y == 1]))} subjects; "
        f"AUC {result.metrics['roc_auc']:.2f}, macro F1 {result.metrics['macro_f1']:.2f}; "
        f"AUC of the clock {result.controls['elapsed_time']['roc_auc']:.2f}"
    )


def main() -> None:
    report("Rats, HRV and bursts", simulate_rats(), [HRVFeatures, BurstFeatures], 15, 5)
    report("People, HRV", simulate_people(), [HRVFeatures], 60, 10)


if __name__ == "__main__":
    main()
