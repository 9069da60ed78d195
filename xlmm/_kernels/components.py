"""Connected components: at every height at once for TFCE, and at one threshold for clusters.

A graph is given as the `indptr` and `indices` of a CSR matrix. Indices are unsigned, which spares numba's test for
negative ones.
"""

import numpy as np

from xlmm._kernels.compile import inner, kernel

_FEATURE, _BASIN, _SIZE, _FOLLOWING, _LATEST, _VISIT_SIZE, _PARENT = range(7)  # the rows of `work`
_AREA, _PEAK, _TOTAL = range(3)  # the rows of `sums`
_STAGES, _STEPS = 12, 48  # how often a sweep asks whether it can still win, and how finely it bounds what is left
_OCTAVES_LOG2, _MANTISSA = 4, 23  # `sort_rows` tells magnitudes apart down to 2**-16 of the largest
_MOVES_PER_VALUE = 16


@inner
def _ceiling(done: int, visits: int, n_basins: int, extent: np.ndarray, work: np.ndarray, sums: np.ndarray) -> float:
    """The most that TFCE can reach after `done` visits: as if from there on all visited features were connected."""
    above, step = 0.0, visits // _STEPS + 1
    for own in range(n_basins):
        above = max(above, sums[_PEAK, own + 1] - extent[work[_SIZE, own + 1]] * sums[_AREA, done])
    while done < visits:
        end = min(done + step, visits)
        above, done = above + extent[end] * (sums[_AREA, done] - (sums[_AREA, end] if end < visits else 0.0)), end
    return above


@inner
def _sweep(
    visits: int, to_beat: float, whole: bool, indptr: np.ndarray, indices: np.ndarray, extent: np.ndarray,
    work: np.ndarray, sums: np.ndarray, code: np.ndarray,
) -> float:  # fmt: skip
    """Join each feature in turn to its visited neighbours, and return the largest TFCE if that exceeds `to_beat`.

    A feature with no visited neighbour starts a basin, numbered from 1. A component's basins form a ring, by
    `following`, and one of them holds its `size` and its `peak`: the largest TFCE in it, were it to grow no further.
    Growing from size a to size b adds (extent[b] - extent[a]) * area to the peak.

    A basin's `code` has the number of that one in its low half, and the complement in its high half. So the OR of
    the neighbours' codes tells whether they are all of one component, as they mostly are. Branches that depend on
    the data would be mispredicted, and are most of the cost; hence the arithmetic in their place.

    For a `whole` map, each visit notes its component's size, and the next visit that enlarged it (or else n).
    """
    n, one, low, half = len(indptr) - 1, np.uintp(1), np.uint64(0xFFFFFFFF), np.uint64(32)
    basin, size, following, latest, peak = work[_BASIN], work[_SIZE], work[_FOLLOWING], work[_LATEST], sums[_PEAK]
    for feature in range(n):
        basin[feature] = 0
    code[0], n_basins, done = 0, np.uintp(0), np.intp(0)
    while done < visits and (whole or _ceiling(done, visits, np.intp(n_basins), extent, work, sums) > to_beat):
        start, done = np.uintp(done), min(done + visits // _STAGES + 1, visits)  # type: ignore[arg-type]
        for own in range(n_basins + one, n_basins + one + np.uintp(done) - start):
            code[own], peak[own], size[own], following[own], latest[own] = ~own << half | own, 0.0, 0, own, n
        for visit in range(start, np.uintp(done)):
            at, area = np.uintp(work[_FEATURE, visit]), sums[_AREA, visit]
            first, last = np.uintp(indptr[at]), np.uintp(indptr[at + one])
            while True:
                touched, edge = np.uint64(0), first
                while edge < last:
                    for k in range(4):
                        touched |= code[basin[indices[edge + np.uintp(k)]]]
                    edge += np.uintp(4)
                own = touched & low  # type: ignore[assignment]
                if not touched >> half & own:
                    break
                own, other, edge = np.uintp(0), np.uintp(0), first  # type: ignore[assignment]
                while edge < last:  # find the last two components that differ
                    for k in range(4):
                        root = code[basin[indices[edge + np.uintp(k)]]] & low
                        differs = low * np.uintp(root * (root ^ own) != 0)
                        own, other = own ^ (own ^ root) & differs, other ^ (other ^ own) & differs
                    edge += np.uintp(4)
                own, other = (other, own) if size[other] > size[own] else (own, other)  # type: ignore[assignment]
                a, b = size[own], size[other]
                peak[own] = max(peak[own] - extent[a] * area, peak[other] - extent[b] * area) + extent[a + b] * area
                size[own], work[_PARENT, latest[other]] = a + b, visit
                while code[other] != code[own]:
                    code[other], other = code[own], np.uintp(following[other])
                following[own], following[other] = following[other], following[own]
            alone = np.uintp(own == 0)
            n_basins += alone
            own |= n_basins * alone  # type: ignore[assignment]
            count = np.uintp(size[own]) + one
            peak[own] += (extent[count] - extent[count - one]) * area
            basin[at], size[own] = own, count
            if whole:
                work[_PARENT, latest[own]] = visit
                work[_VISIT_SIZE, visit], work[_PARENT, visit], latest[own] = count, n, visit
    for own in range(one, n_basins + one):
        to_beat = max(to_beat, peak[own])
    return to_beat


@kernel
def enhance(
    values: np.ndarray, order: np.ndarray, indptr: np.ndarray, indices: np.ndarray, extent: np.ndarray, h: float,
    work: np.ndarray, sums: np.ndarray, code: np.ndarray, maxima: np.ndarray, maps: np.ndarray,
) -> None:  # fmt: skip
    """Each row's largest absolute TFCE into `maxima`, and its exact, signed TFCE into `maps` unless that is empty.

    `values` ascend along each row and hold no NaN, `order` names their features, and zero is absent. Each feature's
    neighbours come in fours. `extent[s]` is a size s to the power E, and the area of a height x is the integral
    x^(H + 1) / (H + 1). The features of each sign are visited from the most extreme inwards.
    """
    n, whole, areas, total = values.shape[1], maps.shape[0] > 0, sums[_AREA], sums[_TOTAL]
    for row in range(values.shape[0]):
        skew, positive, negative = 0.0, 0, 0
        for f in range(n):
            x = values[row, f]
            skew, positive, negative = skew + x * x * x * x * x, positive + (x > 0), negative + (x < 0)
        for turn in range(2):
            upper = (skew > 0) == (turn == 0)  # the likelier winner first, so that the other can give up early
            visits = positive if upper else negative
            for visit in range(visits):
                place = np.uintp(n - 1 - visit if upper else visit)
                work[_FEATURE, visit], x = order[row, place], abs(values[row, place])
                areas[visit] = (x * x * x if h == 2.0 else x ** (h + 1.0)) * (1.0 / (h + 1.0))
            maxima[row] = _sweep(visits, maxima[row], whole, indptr, indices, extent, work, sums, code)
            for visit in range(visits - 1 if whole else -1, -1, -1):
                later = work[_PARENT, visit]
                total[visit] = total[later] + extent[work[_VISIT_SIZE, visit]] * (areas[visit] - areas[later])
                maps[row, work[_FEATURE, visit]] = total[visit] if upper else -total[visit]
        if values[row, n - 1] - values[row, 0] == np.inf:  # the sweep's differences of infinities mean nothing
            maxima[row] = np.inf


def workspace(n_features: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`work`, `sums` and `code` for `enhance`. Allocating them in the kernel would lengthen its compilation."""
    n = n_features + 1
    return np.empty((_PARENT + 1, n), np.uint32), np.zeros((_TOTAL + 1, n)), np.empty(n, np.uint64)


@kernel
def sort_rows(
    maps: np.ndarray, bits: np.ndarray, digit: int, work: np.ndarray, starts: np.ndarray, values: np.ndarray,
    order: np.ndarray,
) -> bool:  # fmt: skip
    """Fill `values` and `order` for `enhance` from float32 maps, which `bits` views as int32. NaN becomes zero.

    Two counting passes of `digit` bits leave few values out of place, and insertion mends those. If there are many,
    as when all values are nearly equal, this gives up and returns False. `starts` has room for two digits' counts.
    """
    n, buckets = maps.shape[1], 1 << digit
    keys, by_low, high_digits, by_both = work[0], work[1], work[2], work[3]
    mask, shift = np.uint32(buckets - 1), np.uint32(digit)
    dropped, middle = _MANTISSA + _OCTAVES_LOG2 + 1 - 2 * digit, 1 << 2 * digit - 1
    for row in range(maps.shape[0]):
        top = 0
        for f in range(n):
            magnitude = bits[row, f] & 0x7FFFFFFF
            top = max(top, magnitude if magnitude <= 0x7F800000 else 0)
        for f in range(n):
            # The bits of a float's magnitude ascend with it, and those of NaN lie above infinity's.
            magnitude = bits[row, f] & 0x7FFFFFFF
            level = max(middle - 1 - (top - magnitude >> dropped), 1) * ((magnitude > 0) & (magnitude <= top))
            keys[f] = middle - level if bits[row, f] < 0 else middle + level
        for bucket in range(buckets):
            starts[0, bucket] = starts[1, bucket] = 0
        for f in range(n):
            starts[0, np.uint32(keys[f] & mask)] += 1
            starts[1, np.uint32(keys[f] >> shift)] += 1
        low = high = 0
        for bucket in range(buckets):
            starts[0, bucket], low = low, low + starts[0, bucket]
            starts[1, bucket], high = high, high + starts[1, bucket]
        for f in range(n):
            key = np.uint32(keys[f] & mask)
            place = starts[0, key]
            by_low[place], high_digits[place], starts[0, key] = f, keys[f] >> shift, place + 1
        for f in range(n):
            feature, key = by_low[f], high_digits[f]
            place = starts[1, key]
            by_both[place], starts[1, key] = feature, place + 1
        moves, greatest = 0, -np.inf
        for f in range(n):
            feature, at = by_both[f], np.uintp(f)
            value = np.float64(maps[row, feature])
            value = value if value == value else 0.0  # type: ignore[assignment]
            if value < greatest:
                while at and values[row, at - np.uintp(1)] > value:
                    before = at - np.uintp(1)
                    values[row, at], order[row, at] = values[row, before], order[row, before]
                    at, moves = before, moves + 1
                if moves > _MOVES_PER_VALUE * n:
                    return False
            else:
                greatest = value
            values[row, at], order[row, at] = value, feature
    return True


@kernel
def label(sides: np.ndarray, indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Number from 1 each row's connected features of one side, in the order of their first features; 0 is no side."""
    out, stack = np.zeros(sides.shape, np.int32), np.empty(sides.shape[1], np.uint32)
    for row in range(sides.shape[0]):
        number = 0
        for start in range(sides.shape[1]):
            side = sides[row, start]
            if not side or out[row, start]:
                continue
            number += 1
            out[row, start], stack[0], waiting = number, start, 1
            while waiting:
                waiting -= 1
                feature = stack[waiting]
                for edge in range(indptr[feature], indptr[feature + 1]):
                    other = np.uint32(indices[edge])
                    if sides[row, other] == side and not out[row, other]:
                        out[row, other], stack[waiting] = number, other
                        waiting += 1
    return out
