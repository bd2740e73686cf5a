"""What to keep when memory is short. No I/O.

The default is feature-based eviction (Gan and Suel, "Improved Techniques for Result Caching in Web Search Engines",
2009): cut each feature of a request into bins, learn how soon requests in each bucket come back, and evict what is
least likely to, weighed by what it saves. Where we depart from the paper:

- It trains on ten million queries first. We learn online, from a prior that acts like LRU, and statistics decay.
- Its buckets cross all ten features, and are nearly all empty on a short log. Ours cross two or three, and each only
  corrects the coarser ones before it, so a sparse one changes nothing.
- It keeps every entry sorted. We compare a few sampled entries, so that a hit costs almost nothing.
"""

from sidecar.eviction.features import FeatureCache
from sidecar.eviction.policies import POLICIES, make_store
from sidecar.eviction.store import Store, Traits

__all__ = ["POLICIES", "FeatureCache", "Store", "Traits", "make_store"]
