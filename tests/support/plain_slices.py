"""Bishop's and Janbu's methods on a `Site`, and searches by brute force: NumPy, thin slices and no tricks."""

import numpy as np
from hard_sections import UNIT_WEIGHT

WATER = 9.81


def plain_fs(site, x, y, janbu=False):
    """FS of the surfaces through the points `x` and `y` `[K, N]`. Infinite for those that are not sound."""
    width, drop = np.diff(x), -np.diff(y)
    middle, base = (x[:, 1:] + x[:, :-1]) / 2, (y[:, 1:] + y[:, :-1]) / 2
    depth = np.interp(middle, *site.ground.T) - base
    weight = UNIT_WEIGHT * depth * width
    for left, right, pressure in site.loads:
        weight = weight + pressure * np.diff(np.clip(x, left, right))
    cohesion, angle = (np.full_like(base, value) for value in site.soil)
    for top, underside, soil in site.seams + site.lenses:
        inside = (base <= np.interp(middle, *top.T)) & (base >= np.interp(middle, *underside.T))
        cohesion[inside], angle[inside] = soil
    water = 0 if site.phreatic is None else WATER * np.maximum(np.interp(middle, *site.phreatic.T) - base, 0)
    friction, length = np.tan(np.radians(angle)), np.hypot(width, drop)
    with np.errstate(all="ignore"):
        cos, sin = width / length, drop / length
        lever = 1 / cos if janbu else 1
        sin = sin * np.sign(np.sum(weight * sin * lever, axis=1, keepdims=True))
        driving = np.sum(weight * sin * lever, axis=1, keepdims=True)
        resistance = (cohesion * width + np.maximum(weight - water * width, 0) * friction) * lever
        fs = np.full_like(driving, 2.0)
        for _ in range(40):
            m, last = cos + sin * friction / fs, fs
            fs = np.sum(resistance / m, axis=1, keepdims=True) / driving
            if not (np.abs(fs / last - 1)[(fs > 0) & (fs < 5)] > 1e-4).any():
                break
        # Coarse slices keep further from the pole of m, so that their winners stay sound on thin ones.
        sound = (np.where(sin < 0, m, 1).min(axis=1) > 0.1 + 2 / np.sqrt(x.shape[1])) & (
            np.abs(fs / last - 1)[:, 0] < 1e-3
        )
    sound &= (depth.min(axis=1) > -1e-6) & (y.min(axis=1) >= site.base - 1e-6) & (width.min(axis=1) > 0)
    return np.where(sound & (fs[:, 0] > 0), fs[:, 0], np.inf)


def arcs(site, trials, count):
    """Points on the circles of `trials`: the x of both ends, and the log of half the angle between them."""
    ends = trials[:, :2] + 1j * np.interp(trials[:, :2], *site.ground.T)
    half = np.minimum(np.exp(trials[:, 2:]), np.radians(88.8) - np.abs(np.angle(np.diff(ends))))
    turned = np.expm1(1j * half * np.linspace(0, 2, count + 1)) / np.expm1(2j * half)
    points = ends[:, :1] + np.diff(ends) * turned
    return points.real, points.imag


def wedges(site, trials, count, line):
    """Points on polylines along `line`, from the x of both ends and of both feet."""
    x = np.sort(trials, axis=1)
    y = np.interp(x, *line.T)
    y[:, [0, -1]] = np.interp(x[:, [0, -1]], *site.ground.T)
    steep = (np.abs(np.diff(y)) > np.tan(np.radians(80)) * np.diff(x)).any(axis=1, keepdims=True)
    hollow = (np.diff(np.arctan2(np.diff(y), np.diff(x))) >= 0).all(axis=1, keepdims=True)
    place = np.linspace(0, 3, 3 * (count // 3) + 1)
    blend = np.array([np.interp(place, range(4), row) for row in np.eye(4)])
    return x @ blend, np.where(steep | ~hollow, np.inf, y @ blend)


def brute_force(site, random, polylines=False):
    """The lowest FS found in each feature's window and in the whole: Bishop's, or Janbu's along the seams."""
    whole = (*site.ground[[0, -1], 0], np.ptp(site.ground[:, 1]))
    found = [np.inf]
    for window in [*site.windows, whole]:
        if not polylines:
            found.append(_lowest(site, arcs, _circles(site, window, random), window, random))
        for top, underside, _ in site.seams * polylines:
            trials = np.sort(random.uniform(*window[:2], (3000, 4)))
            trials[::2, :2] = np.sort(_ends(site, window, random, 1500))[:, :1] + window[2] * np.sort(
                random.uniform(0, 1, (1500, 2))
            )
            middle = (top + underside) / 2
            found.append(
                _lowest(site, lambda *args, line=middle: wedges(*args, line), trials, window, random)
            )
    return min(found)


def _ends(site, window, random, count):
    """Pairs of x of every size. Half of the ends lie at a corner, a load's edge or a seam's outcrop."""
    left, right, size = window
    marks = [*site.ground[:, 0], *(x for load in site.loads for x in load[:2])]
    for top, underside, _ in site.seams:
        x = site.ground[:, 0]
        over = np.interp(x, *((top + underside) / 2).T) - site.ground[:, 1]
        crosses = over[:-1] * over[1:] < 0
        marks += list(x[:-1][crosses] - over[:-1][crosses] * np.diff(x)[crosses] / np.diff(over)[crosses])
    marks = np.array([x for x in marks if left <= x <= right])
    span = np.exp(random.uniform(np.log(0.2 * size), np.log(right - left), (count, 1)))
    ends = random.choice(marks, (count, 1)) + span * ([0, 1] - random.uniform(-0.1, 1.1, (count, 1)))
    nearest = marks[np.abs(ends[..., None] - marks).argmin(axis=-1)]
    return np.clip(np.where(random.random(ends.shape) < 0.5, nearest, ends), left, right)


def _circles(site, window, random, count=3000):
    """Circles of any depth, very flat ones, and those that just stay above the underside of a weak layer."""
    trials = np.column_stack([_ends(site, window, random, count), np.log(random.uniform(0.05, 1.4, count))])
    trials[::10, 2] = random.uniform(-12, -2, count // 10)
    for index, (_, underside, _) in enumerate(site.seams + site.lenses):
        own, step = trials[1 + index :: 10], 4.0
        own[:, 2] = -4
        for _ in range(22):
            x, y = arcs(site, own, 40)
            under = y < np.interp(x, *underside.T, left=-np.inf, right=-np.inf)
            own[:, 2] += np.where(under.any(axis=1), -step, step)
            step /= 2
    return trials


def _lowest(site, points, trials, window, random):
    """Refine the best of `trials` by random steps, and judge the winners on very thin slices."""
    circles = points is arcs

    def judge(trials, count):
        with np.errstate(all="ignore"):
            x, y = points(site, trials, count)
            counts = np.hypot(x[:, -1] - x[:, 0], y[:, -1] - y[:, 0]) > 0.15 * window[2]
            counts &= (x[:, 0] >= site.ground[0, 0]) & (x[:, -1] <= site.ground[-1, 0])
            counts &= (np.interp(x, *site.ground.T) - y).max(axis=1) > 0.002 * (x[:, -1] - x[:, 0])
            return np.where(counts, plain_fs(site, x, y, janbu=not circles), np.inf)

    best = trials[np.argsort(judge(trials, 48))[:60]]
    for step in np.geomspace(0.1, 0.002, 10):
        best = best[np.argsort(judge(best, 300))[:6]]
        scale = np.ptp(best[:, :2] if circles else best, axis=1, keepdims=True) * np.ones_like(best)
        scale[:, 2] = 2 if circles else scale[:, 2]
        moves = (
            step * scale * random.normal(size=(15, *best.shape)) * (random.random((15, *best.shape)) < 0.6)
        )
        best = np.vstack([best, *(best + moves)])
    return judge(best[np.argsort(judge(best, 300))[:12]], 6000).min()
