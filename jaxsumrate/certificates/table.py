"""The methods that `certify` tries, the cheap ones first."""

from jaxsumrate.certificates import (
    carriers,
    components,
    dinkelbach,
    groups,
    level_search,
    log_sinr_search,
    power_search,
    relaxations,
    simplex_search,
    sinr_search,
    tangents,
    window_search,
)

_SEARCHES = (
    log_sinr_search.METHOD,
    power_search.METHOD,
    sinr_search.ROOT,
    groups.METHOD,
    sinr_search.METHOD,
)
_ORDINARY = (tangents.METHOD, components.method((tangents.METHOD, *_SEARCHES)), *_SEARCHES)
_ON_LEVELS = (window_search.METHOD, level_search.METHOD, groups.ON_LEVELS)
_OTHERS = (*_ON_LEVELS, carriers.METHOD, *relaxations.rows(_ORDINARY), simplex_search.METHOD)
METHODS = (*_ORDINARY, *_OTHERS, *dinkelbach.METHODS)
