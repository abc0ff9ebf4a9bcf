"""The methods that `certify` tries, the cheap ones first."""

from jaxsumrate.certificates import power_search, sinr_search, tangents

METHODS = (
    tangents.METHOD,
    power_search.METHOD,
    sinr_search.ROOT,
    sinr_search.METHOD,
)
