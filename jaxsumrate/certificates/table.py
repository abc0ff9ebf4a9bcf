"""The methods that `certify` tries, the cheap ones first."""

from jaxsumrate.certificates import (
    components,
    groups,
    log_sinr_search,
    power_search,
    sinr_search,
    tangents,
)

_SEARCHES = (
    log_sinr_search.METHOD,
    power_search.METHOD,
    sinr_search.ROOT,
    groups.METHOD,
    sinr_search.METHOD,
)
METHODS = (tangents.METHOD, components.method((tangents.METHOD, *_SEARCHES)), *_SEARCHES)
