"""How many pages to fetch at once.

Users turn the page with some probability p, and a second request costs more than a deeper first one (Lempel and Moran,
"Optimizing Result Prefetching in Web Search Engines with Segmented Indices", 2004). Where we depart from the paper:

- It has no fetch phase. Loading and highlighting a page is added to its constant d.
- The engine always asks each shard for the whole window, which is the paper's case q = 1. The depth l_q is for advice.
- Its users are geometric. Real ones who have turned once go on more readily, so p is learned for each depth.
"""
