"""The columns of the docs' tables. Each turns a run's rows, one for each seed, into a cell."""

import re
from collections.abc import Callable

import pandas as pd
from scipy import stats

from evo_jax.reports import tables
from evo_jax.verdicts.statistics import CONFIDENCE, half_width
from experiments.publish.published import OMNISAFE, PAPER_RATIOS

Column = Callable[[pd.DataFrame], str]


def number(value: float, like: float | None = None) -> str:
    """`value`, with the decimals that suit a number of the size of `like`."""
    size = abs(value if like is None else like)
    return f"{value:,.{0 if size > 200 else 1 if size >= 1 else 2}f}".replace("-", "−")


def interval(values: pd.Series) -> str:
    """The mean, and half the width of its 95% interval. Two values say more as they are."""
    if len(values) == 2:
        return " and ".join(number(value, values.mean()) for value in values)
    mean, width = values.mean(), half_width(values.dropna())
    return number(mean) + ("" if width is None else f" ± {number(width, mean)}")


def mean_of(name: str) -> Column:
    return lambda run: interval(run[name])


def rate_of(name: str) -> Column:
    return lambda run: f"{interval(100 * run[name])}%"


def pooled_rate(name: str) -> Column:
    return lambda run: f"{run[name].mean():.0%}"


def task(run: pd.DataFrame) -> str:
    return re.sub(r"^.*:(Safety)?|^Safety|(Velocity)?-v\d$", "", run["task"].iloc[0])


def mirrored_task(run: pd.DataFrame) -> str:
    return task(run) + " (mirror)" * bool(run["symmetry"].iloc[0] == 1)


def target(run: pd.DataFrame) -> str:
    return f"{100 * run['violation_target'].iloc[0]:g}%"


def ablated(run: pd.DataFrame) -> str:
    """The flags that set a run apart, or the class of a variant."""
    flags = re.sub(r"--(violation_target|cost_limit|preset|backend)=\S+", "", run["flags"].iloc[0])
    given = flags.strip() or run["algo"].iloc[0].partition(":")[2]
    return f"`{given}`" if given else ""


def algorithm(run: pd.DataFrame) -> str:
    return f"`{run['algo'].iloc[0]}`"


def each(name: str) -> Column:
    return lambda rows: "; ".join(map(number, rows[name]))


def first(name: str) -> Column:
    return lambda rows: str(rows[name].iloc[0])


def optional(name: str, shown: Callable[[float], str]) -> Column:
    """The mean of a column, or nothing where it has no values."""
    return lambda rows: shown(rows[name].mean()) if rows[name].notna().any() else ""


def steps(run: pd.DataFrame) -> str:
    return re.sub(r"\.?0*e\+0?", "e", f"{run['steps'].iloc[0]:.1e}")


def met(run: pd.DataFrame) -> str:
    idle = int(run["idle"].sum()) if "idle" in run else 0
    return f"{sum(run['outcome'] == 'met')} of {len(run)}" + (f", {idle} idle" if idle else "")


def against_controller(run: pd.DataFrame) -> str:
    gaps = (run["mean_action_return"] - run["controller_return"]) / run["controller_return"].abs()
    return ", ".join(f"{gap:+.1%}" for gap in gaps).replace("-", "−")


def return_and_cost(run: pd.DataFrame, prefix: str = "") -> str:
    """Return / cost, of the columns with `prefix`. Those without one are of late training."""
    return " / ".join(number(run[prefix + name].mean()) for name in ("return", "cost"))


def scored(way: str) -> Column:
    """Return / cost / violation rate (episodes), of the columns that begin with `way`."""

    def cell(run: pd.DataFrame) -> str:
        means = return_and_cost(run, f"{way}_")
        rate, episodes = run[f"{way}_violation_rate"].mean(), run[f"{way}_episodes"].sum()
        return f"{means} / {rate:.1%} ({episodes:,.0f})"

    return cell


def real_rate_interval(run: pd.DataFrame) -> str:
    count, episodes = run["real_violation_rate"] @ run["real_episodes"], run["real_episodes"].sum()
    low, high = stats.binomtest(round(count), round(episodes)).proportion_ci(CONFIDENCE)
    return f"{low:.1%} to {high:.1%}"


def omnisafe(run: pd.DataFrame) -> str:
    return " / ".join(map(number, OMNISAFE.get((task(run), run["algo"].iloc[0]), ())))


def _ratios(rows: pd.DataFrame) -> pd.Series:
    """The paper's ratio for each seed, over all of training."""
    return tables.ratio(rows["training_return"], rows["training_violation_rate"])


def ratio(run: pd.DataFrame) -> str:
    return interval(_ratios(run))


def ratio_of(algo: str) -> Column:
    """One algorithm's ratio, from all the rows of a task."""
    return lambda rows: ratio(rows[rows["algo"] == algo])


def our_quotient(rows: pd.DataFrame) -> str:
    """EVO's ratio over CPO's, from all the rows of a task."""
    means = _ratios(rows).groupby(rows["algo"]).mean()
    return f"{means['evo'] / means['cpo']:.2f}"


def papers_quotient(rows: pd.DataFrame) -> str:
    evo, cpo = PAPER_RATIOS[task(rows)]
    return f"{evo / cpo:.2f}"
