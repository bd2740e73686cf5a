import os
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sidecar.cli import options
from sidecar.errors import UserError
from sidecar.telemetry.terminal import printable

if TYPE_CHECKING:
    from sidecar.config.settings import Settings
    from sidecar.tier.planning import Progress

tier = typer.Typer(
    help="Plan, build, show and drop an index's static tier by hand.", no_args_is_help=True, rich_markup_mode=None
)

Target = Annotated[str, typer.Option(metavar="NAME", help="The index or alias, as applications name it.")]


@tier.command()
def plan(
    log: options.LogPath,
    index: Target,
    field: options.FieldName = None,
    template: options.TemplateFile = None,
    config: options.ConfigFile = None,
    upstream: options.UpstreamUrl = None,
) -> None:
    """Say what a tier from this log would hold and cover. It changes nothing."""
    from sidecar.tier.building import clusters, source_of
    from sidecar.tier.planning import Pace, plan_tier

    counts = _counts(settings := _settings(config, upstream), log, index, field, template)
    with clusters(settings) as (source, _), _progress() as progress:
        pace, (name, _) = Pace(settings.tier.throttle, progress), source_of(source, index)
        planned = plan_tier(source, name, counts, settings.tier.share, settings.tier.method, pace)
    recalls, weights = planned.recalls, planned.observed.counts / planned.observed.counts.sum()
    print(f"{len(planned.chosen):,} of {planned.source_documents:,} documents, chosen by `{settings.tier.method}`.")
    whole = weights @ (recalls == 1)
    print(f"The log's searches: recall@10 {weights @ recalls:.2f}, and {whole:.0%} with a whole first page.")
    if held_out := planned.held_out:
        print(f"{len(held_out):,} held-out queries, standing for new ones: recall@10 {recalls[held_out].mean():.2f}.")


@tier.command()
def build(
    log: options.LogPath,
    index: Target,
    field: options.FieldName = None,
    template: options.TemplateFile = None,
    config: options.ConfigFile = None,
    upstream: options.UpstreamUrl = None,
) -> None:
    """Build a tier from this log, and put it in the old one's place."""
    from sidecar.tier.building import build_tier

    counts = _counts(settings := _settings(config, upstream), log, index, field, template)
    with _progress() as progress:
        build_tier(settings, index, counts, progress)
    status(index, config, upstream)


@tier.command()
def status(index: Target, config: options.ConfigFile = None, upstream: options.UpstreamUrl = None) -> None:
    """Show the live tier, a build's progress, and what unfinished builds have left."""
    from sidecar.tier.building import clusters
    from sidecar.tier.catalog import Catalog

    with clusters(_settings(config, upstream)) as (_, home):
        catalog = Catalog(home, index)
        live, own, progress = catalog.live(), catalog.own_indices(), catalog.progress()
    if live is None:
        print(printable(f"{index} has no tier."))
    else:
        name, label = live
        age = f"{(time.time() - label.built_at) / 3600:.1f} hours ago"
        held = f"{label.documents:,} documents for {label.queries:,} queries"
        print(printable(f"The tier of {index} is {name}: {held}, built {age}."))
    if progress:
        print(printable(f"A build is under way. {progress}."))
    for name in () if progress else sorted(own.keys() - {live and live[0]}):
        print(printable(f"{name} was left by a build. The next will clear it up."))


@tier.command()
def drop(index: Target, config: options.ConfigFile = None, upstream: options.UpstreamUrl = None) -> None:
    """Delete the tier. Only indices that the sidecar made are touched."""
    from sidecar.tier.building import clusters
    from sidecar.tier.catalog import Catalog

    dropped = []
    with clusters(_settings(config, upstream)) as (_, home):
        if (catalog := Catalog(home, index)).own_indices():
            with catalog.locked():
                dropped = catalog.clear_up(also_live=True)
        dropped += catalog.drop_empty_state_index()
    print(printable(f"Dropped {', '.join(dropped)}." if dropped else f"{index} has no tier."))


def _settings(config: Path | None, upstream: str | None) -> "Settings":
    from sidecar.config.loading import load_settings

    return load_settings(config, os.environ, {"--upstream": upstream})


def _counts(settings: "Settings", log: Path, index: str, field: str | None, template: Path | None) -> Counter[bytes]:
    from sidecar.cli.output import Announced
    from sidecar.query.templates import Search
    from sidecar.replay.logs import QueryLog
    from sidecar.replay.requests import RequestMaker, searches_in, template_for
    from sidecar.tier.building import clusters, filter_of, source_of
    from sidecar.tier.keeping import QueryCounts, query_to_count

    with clusters(settings) as (source, _):
        alias_filter = filter_of(source_of(source, index)[1], index)
    counted, make = QueryCounts(), RequestMaker(template_for(field, template), index)
    for entry in Announced(QueryLog(log), make):
        for search in searches_in(make(entry)):
            if isinstance(search, Search) and search.is_first_page and (query := query_to_count(search, alias_filter)):
                counted.add(query)
    if not counted.counts:
        raise UserError(f"{log} holds no text search that a tier could answer.")
    return counted.counts


@contextmanager
def _progress() -> Iterator["Progress"]:
    from sidecar.cli.output import progress_bar

    with progress_bar() as bar:
        task = bar.add_task("Starting")
        yield lambda step, done, total: bar.update(task, description=step, completed=done, total=total)
