"""The workers' metrics as one exposition."""

from collections.abc import Iterable, Sequence

from prometheus_client import Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

# Gauges that each worker reports of the same thing. All other values add up.
_HIGHEST = (
    "sidecar_page_turn",
    "sidecar_tier_",
    "sidecar_upstream_node",
    "sidecar_redis",
    "sidecar_process_start",
    "sidecar_process_max",
    "sidecar_watched",
    "sidecar_unreadable",
    "sidecar_config",
    "sidecar_build_info",
    "sidecar_splitting_header",
)


class Merged(Collector):
    def __init__(self, living: Sequence[str], ended: str) -> None:
        """`ended` holds the last counts of workers that have died, so that no counter runs backwards."""
        self._expositions = [*((text, True) for text in living), (ended, False)]

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        values: dict[tuple[str, str, tuple[tuple[str, str], ...]], float] = {}
        for text, is_living in self._expositions:
            for family in text_string_to_metric_families(text):
                if is_living or family.type != "gauge":
                    families.setdefault(family.name, Metric(family.name, family.documentation, family.type))
                    highest = family.type == "gauge" and family.name.startswith(_HIGHEST)
                    for sample in family.samples:
                        old = values.get(key := (family.name, sample.name, tuple(sample.labels.items())), 0.0)
                        values[key] = max(old, sample.value) if highest else old + sample.value
        for (family_name, name, labels), value in values.items():
            families[family_name].add_sample(name, dict(labels), value)
        return families.values()
