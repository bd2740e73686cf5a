"""A plan's tree as a flat array, for a kernel to evaluate.

The leaves are the first nodes. Each inner node follows its children, as its kind, its setting, whether it is a
summand, the number of its children, and then each child's role and number. The root is last.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sidecar.query.plans import Best, Clauses, Node, Product, rounds_alike

CLAUSES, BEST, PRODUCT = range(3)
"""The setting of the first is its minimum, and of the second its tie breaker."""
MUST, SHOULD, FILTER, EXCLUDED = range(4)
NODE_HEAD = 4


@lru_cache(maxsize=512)
def program_of(root: Node, leaves: int) -> NDArray[np.float64]:
    nodes: list[list[float]] = []

    def add(node: Node) -> int:
        if isinstance(node, int):
            return node
        if node is not root and isinstance(node, Clauses) and node.must and node == Clauses(node.must[:1]):
            return add(node.must[0])
        if isinstance(node, Best):
            head, roles = [BEST, float(np.float32(node.tie_breaker))], [(SHOULD, node.children)]
        elif isinstance(node, Product):
            head, roles = [PRODUCT, 0], [(MUST, (node.query, node.factor))]
        else:
            head = [CLAUSES, node.minimum]
            roles = [(MUST, node.must), (SHOULD, node.should), (FILTER, node.filters), (EXCLUDED, node.excluded)]
        children = [(role, add(child)) for role, each in roles for child in each]
        # The best of some sums is rounded alike by every engine, so it is a summand as a whole.
        is_summand = isinstance(node, Best) and rounds_alike(node)
        nodes.append([*head, is_summand, len(children), *(number for pair in children for number in pair)])
        return leaves + len(nodes) - 1

    root = Clauses((root,)) if isinstance(root, int) else root
    add(root)
    return np.array([number for node in nodes for number in node], np.float64)


@lru_cache(maxsize=512)
def scored_leaves(node: Node) -> tuple[int, ...]:
    """Each as often as it stands in the tree. Their sum is at least the score of a union."""
    if isinstance(node, int):
        return (node,)
    assert not isinstance(node, Product)
    children = node.children if isinstance(node, Best) else node.must + node.should
    return tuple([leaf for child in children for leaf in scored_leaves(child)])


@lru_cache(maxsize=512)
def is_union(node: Node) -> bool:
    """Whether a document matches as soon as any one leaf does."""
    if isinstance(node, int):
        return True
    if isinstance(node, Product):
        return False
    if isinstance(node, Best):
        return all(map(is_union, node.children))
    children = node.must + node.should
    any_one = len(children) == 1 if node.must else node.minimum == 1
    return any_one and not node.filters and not node.excluded and all(map(is_union, children))
