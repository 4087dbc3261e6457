"""Figures of each group's own prevalence."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from peerflow.report.cut_results import compartments_in, groups_shown, has_many_groups
from peerflow.report.figures.group_maps import axes_in, share_maps
from peerflow.report.figures.layout.marks import show_percent
from peerflow.report.figures.layout.section import Key, Section
from peerflow.report.wording import users_label
from peerflow.results.recorded import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

SHARE_OF_GROUP = "Share of the group"
_MOST_NAMED = 24
_MOST_ACROSS = 6


def has_group_prevalence(result: Dataset) -> bool:
    """Tell whether a result has groups, and all the compartments that their prevalence needs."""
    model = model_of(result)
    living = {*model.compartments} - {*model.removed}
    return bool(model.using) and "group" in result.dims and living <= {*compartments_in(result)}


def group_prevalence(result: Dataset, count_of: Callable[[str], DataArray]) -> DataArray:
    """Return each group's users as a share of its own living. Among nobody it is 0."""
    model = model_of(result)
    first, *others = (name for name in model.compartments if name not in model.removed)
    living = sum(map(count_of, others), count_of(first))
    users = sum(map(count_of, model.using[1:]), count_of(model.using[0]))
    return users / living.where(living != 0, 1)


def group_section(
    result: Dataset,
    panel: Callable[[Axes, str], None],
    legend: Sequence[Key],
    detail: str = "",
    over_time: bool = True,
    shares: DataArray | None = None,
) -> Section:
    """Return a panel for each group, on one scale. `panel` draws the prevalence of the group that it is given.

    Where there are many groups, their `shares` over time are drawn as heat maps instead.
    """
    users = users_label(model_of(result))
    if shares is not None and has_many_groups(result):
        is_mean = shares.sizes.get("run", 1) > 1 or "statistic" in shares.dims
        title = f"{'Mean prevalence' if is_mean else 'Prevalence'} in each group{detail}: {users}"
        return share_maps(result, shares, title, SHARE_OF_GROUP)
    panels = [partial(_group_panel, panel=panel, group=group) for group in groups_shown(result)]
    title = f"Prevalence in each group{which_groups(result)}{detail}: {users}"
    section = small_multiples(Section(title, panels, legend, "groups", same_scale=True, over_time=over_time))
    *others, last = axes_in(result).values()
    return section._replace(across=len(last)) if others and 1 < len(last) <= _MOST_ACROSS else section


def which_groups(result: Dataset) -> str:
    """Return the end of a title for a figure that has only some of many groups."""
    return f" (the first {len(groups_shown(result))} of {result.sizes['group']:,})" if has_many_groups(result) else ""


def small_multiples(section: Section) -> Section:
    if len(section.panels) > 10:
        return section._replace(height=1.6, across=6)
    return section._replace(height=2.3) if len(section.panels) > 2 else section


def _group_panel(axes: Axes, panel: Callable[[Axes, str], None], group: str) -> None:
    panel(axes, group)
    axes.set(title=group, ylabel=SHARE_OF_GROUP)
    show_percent(axes.yaxis)


def label_groups(axes: Axes, groups: Sequence[str]) -> None:
    """Name the groups across a panel, in which they stand at 0, 1 and so on."""
    step = 1 + (len(groups) - 1) // _MOST_NAMED
    axes.set_xticks(range(0, len(groups), step), groups[::step])
    axes.set(xlabel="Group", xlim=(-0.6, len(groups) - 0.4))
    axes.grid(False, axis="x")
