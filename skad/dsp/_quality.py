"""Why a stretch of signal is unusable."""

#: What each code of a quality channel means. Code 0 is usable.
REASONS = (
    "usable",
    "missing samples",
    "flat line",
    "clipped",
    "too noisy",
    "no beats found",
    "implausible rate",
)
USABLE, MISSING, FLAT, CLIPPED, NOISY, NO_BEATS, IMPLAUSIBLE_RATE = range(len(REASONS))
