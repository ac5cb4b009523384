"""How many slots cover the claims of one build time.

Each claim starts a build to replace its slot. So a claim hits if fewer claims than the pool has
slots came in the build time before it.
"""

import math
from statistics import NormalDist

_MAX_SUMMED = 30  # Beyond this mean, a gamma distribution is near enough, and takes no loop.
_normal_quantile = NormalDist().inv_cdf


def slots_for(mean: float, miss_rate: float, dispersion: float = 1.0) -> int:
    """`dispersion` is the variance over the mean: 1 for independent claims, more for bursts.

    The count is negative binomial. A claim is more likely to fall in a burst than a moment is, so
    it sees that distribution weighted by size, which adds `dispersion - 1` to the mean.
    """
    excess = max(dispersion - 1, 1e-6)
    mean += excess
    if mean > _MAX_SUMMED:
        skew = (1 + excess) / (9 * mean)  # Wilson and Hilferty's cube
        root = 1 - skew - _normal_quantile(miss_rate) * math.sqrt(skew)
        return 1 + math.floor(mean * max(0.0, root) ** 3 + 0.5)
    shape, odds = mean / excess, excess / (1 + excess)
    chance = math.exp(-shape * math.log1p(excess))
    count, beyond = 0, 1 - chance
    while beyond > miss_rate and (count < mean or chance > 1e-15):
        chance *= odds * (shape + count) / (count + 1)
        count, beyond = count + 1, beyond - chance
    return 1 + count
