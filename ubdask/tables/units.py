"""Units that may end a column's name, by what they measure."""

import unicodedata

# Spaces part the units of a kind, and bars the spellings of a unit.
_KINDS = {
    "time": "ns us|μs ms s|sec|secs|second|seconds min|mins|minute|minutes h|hr|hrs|hour|hours d|day|days "
    "wk|week|weeks month|months y|yr|yrs|year|years",
    "length": "nm um|μm mm cm m|metre|metres|meter|meters km in|inch|inches ft|foot|feet",
    "mass": "ng ug|μg mg g|gram|grams kg lb|lbs",
    "volume": "ul|μl ml l|litre|litres|liter|liters m3|m^3 ft3|ft^3",
    "pressure": "pa hpa|mbar kpa mpa bar atm psi",
    "temperature": "k|kelvin c|°c|degc|celsius f|°f|degf|fahrenheit",
    "frequency": "hz khz mhz",
    "voltage": "uv|μv mv v kv",
}
_UNITS = {
    spelling: (kind, unit) for kind, units in _KINDS.items() for unit in units.split() for spelling in unit.split("|")
}


def _find(text: str) -> tuple[str, str] | None:
    return _UNITS.get(unicodedata.normalize("NFKC", text).strip("()[] ").casefold())


def spellings(text: str) -> set[str]:
    found = _find(text)
    return set(found[1].split("|")) if found else set()


def are_rivals(first: str, second: str) -> bool:
    """Whether they are two different units of one kind, as h and min are."""
    one, other = _find(first), _find(second)
    return bool(one and other and one[0] == other[0] and one != other)
