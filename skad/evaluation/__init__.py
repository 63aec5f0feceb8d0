"""Scores on subjects that a detector has not seen, beside the controls it must beat."""

from skad.evaluation._evaluate import evaluate
from skad.evaluation._learners import (
    compare_meta_learners,
    score_learners,
    score_subsets,
    score_votes,
)
from skad.evaluation._result import Evaluation
from skad.evaluation._scorer import pooled_scorer

__all__ = [
    "Evaluation",
    "compare_meta_learners",
    "evaluate",
    "pooled_scorer",
    "score_learners",
    "score_subsets",
    "score_votes",
]
