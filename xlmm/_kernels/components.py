"""Connected components at every threshold at once: the source of TFCE and of clusters.

Features of one sign are visited from the most extreme inwards. Visiting one joins it to its visited neighbours'
components, and makes a node of a merge tree. A graph is given as the `indptr` and `indices` of a CSR matrix.
Maps hold no NaN, zero is absent, and `order` sorts each map in ascending order.
"""

import numpy as np

from xlmm._kernels.compile import inner, kernel

_NODE, _PARENT, _SIZE, _ROOT, _TOP, _COUNT, _RANK, _SEEN = range(8)


@inner
def _merge_tree(
    values: np.ndarray,
    order: np.ndarray,
    sign: float,
    threshold: float,
    indptr: np.ndarray,
    indices: np.ndarray,
    work: np.ndarray,
) -> int:
    """Visit the features with sign * value above the threshold, and return how many there are.

    Visit r leaves in `work` its feature (_NODE), the size of its component then (_SIZE), and the next visit
    that enlarged that component (_PARENT), which is r itself if none did.
    """
    n = values.shape[0]
    node, parent, size, root, top = work[_NODE], work[_PARENT], work[_SIZE], work[_ROOT], work[_TOP]
    count, rank, seen = work[_COUNT], work[_RANK], work[_SEEN]
    for i in range(n):
        rank[i] = n
    visits = 0
    while visits < n:
        f = np.uintp(order[np.uintp(n - 1 - visits if sign > 0 else visits)])
        if not sign * values[f] > threshold:
            break
        node[visits], rank[f] = f, visits
        visits += 1
    for r in range(np.uintp(visits)):
        f, found = node[r], np.uintp(0)
        for edge in range(np.uintp(indptr[f]), np.uintp(indptr[f + np.uintp(1)])):
            # Collected without a branch, which would be mispredicted half the time.
            other = rank[np.uintp(indices[edge])]
            seen[found] = other
            found += np.uintp(other < r)
        own = np.uint32(r)
        root[r], count[r], parent[r], top[r] = own, 1, own, own
        for position in range(found):
            other = root[seen[position]]
            if other == own:
                continue
            while root[other] != other:
                root[other] = root[root[other]]
                other = root[other]
            root[seen[position]] = other
            if other != own:
                parent[top[other]] = r
                if count[other] >= count[own]:
                    own, other = other, own
                root[other] = own
                count[own] += count[other]
        top[own], size[r] = r, count[own]
    return visits


@kernel
def enhance(
    maps: np.ndarray, order: np.ndarray, indptr: np.ndarray, indices: np.ndarray, extent: np.ndarray, h: float
) -> np.ndarray:
    """The exact, signed TFCE of each row; `extent[s]` is a component's size s to the power E."""
    n = maps.shape[1]
    out, work = np.zeros(maps.shape), np.zeros((8, n + 1), np.uint32)
    height, total = np.zeros(n), np.zeros(n)
    for row in range(maps.shape[0]):
        for sign in (1.0, -1.0):
            visits = _merge_tree(maps[row], order[row], sign, np.float64(0.0), indptr, indices, work)
            for back in range(visits):
                r = np.uintp(visits - 1 - back)
                f, parent = work[_NODE, r], work[_PARENT, r]
                x = sign * maps[row, f]
                own = (x * x * x if h == 2.0 else x ** (h + 1.0)) * (1.0 / (h + 1.0))
                height[r] = total[r] = 0.0
                total[r] = total[parent] + extent[work[_SIZE, r]] * (own - height[parent])
                height[r] = own
                out[row, f] = sign * total[r]
    return out


@kernel
def label(maps: np.ndarray, order: np.ndarray, indptr: np.ndarray, indices: np.ndarray, threshold: float) -> np.ndarray:
    """Number each row's clusters beyond plus or minus the threshold from 1, in the order of their first features."""
    n = maps.shape[1]
    out, work = np.zeros(maps.shape, np.int32), np.zeros((8, n + 1), np.uint32)
    number = np.zeros(n + 1, np.int32)
    for row in range(maps.shape[0]):
        for sign in (1.0, -1.0):
            visits = _merge_tree(maps[row], order[row], sign, threshold, indptr, indices, work)
            for r in range(visits - 1, -1, -1):
                f, parent = work[_NODE, r], work[_PARENT, r]
                out[row, f] = f + 1 if parent == r else out[row, work[_NODE, parent]]
                number[out[row, f]] = 0
        used = 0
        for f in range(n):
            if out[row, f]:
                if not number[out[row, f]]:
                    used += 1
                    number[out[row, f]] = used
                out[row, f] = number[out[row, f]]
    return out


@kernel
def radix_order(bits: np.ndarray) -> np.ndarray:
    """The ascending order of each row of float32 values, given as uint32, in three passes of eleven bits."""
    n = bits.shape[1]
    out, starts = np.zeros(bits.shape, np.int64), np.zeros((3, 2048), np.uint32)
    items, spare = np.zeros(n, np.uint64), np.zeros(n, np.uint64)  # a key above, an index below
    mask, low = np.uint64(2047), np.uint64(0xFFFFFFFF)
    for row in range(bits.shape[0]):
        for digit in range(3):
            for bucket in range(2048):
                starts[digit, bucket] = 0
        for f in range(n):
            # Negative values sort backwards as integers, so all their bits are inverted; of others, the sign.
            key = np.uint64(bits[row, f] ^ (0x80000000 | (bits[row, f] >> 31) * 0x7FFFFFFF))
            items[f] = key << np.uint64(32) | np.uint64(f)
            for digit in range(3):
                starts[digit, key >> np.uint64(11 * digit) & mask] += 1
        for digit in range(3):
            total = 0
            for bucket in range(2048):
                starts[digit, bucket], total = total, total + starts[digit, bucket]
            for f in range(n):
                place = items[f] >> np.uint64(32 + 11 * digit) & mask
                spare[starts[digit, place]] = items[f]
                starts[digit, place] += 1
            items, spare = spare, items
        for f in range(n):
            out[row, f] = items[f] & low
    return out
