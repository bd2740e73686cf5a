"""Changes to the sidecar's own rules, which a test names when it starts one."""


def apply(names):
    for name in names:
        globals()[name]()


def eager():
    """Every technique is used wherever it may be, whether or not it pays."""
    from sidecar.composition.columns import loader
    from sidecar.composition.following import demand
    from sidecar.controls.payoff import Payoff
    from sidecar.snippets import document_loader, hit_renderer

    _replace(Payoff, pause=lambda *_: None)
    _replace(demand, _START_SECONDS=0, _SECONDS_A_DOCUMENT=0, _REFRESH_SECONDS=0, _SECONDS_A_WRITE=0)
    _replace(document_loader, _SECONDS_A_BYTE=0, _SECONDS_A_DOCUMENT=0, _UPKEEP_SECONDS=0)
    _replace(loader, _SECONDS_A_DOCUMENT=0)
    _replace(hit_renderer, _HEAVY_DOCUMENT=0)


def blind_to_added_scores():
    from sidecar.composition.list_fetcher import ListFetcher

    async def finds_none(*_):
        return False

    _replace(ListFetcher, finds_added_scores=finds_none)


def blind_to_default_search():
    from sidecar.cluster import metadata

    text_field = metadata.text_field

    def guessed(field, settings):
        return text_field(field, {name: value for name, value in settings.items() if "default_search" not in name})

    _replace(metadata, text_field=guessed)


def with_other_fragments():
    from sidecar.snippets import views

    options_of = views.options_of
    _replace(views, options_of=lambda given: options_of(given | {"fragment_size": 30}))


def _replace(holder, **attributes):
    for name, value in attributes.items():
        assert hasattr(holder, name), name
        setattr(holder, name, value)
