from ubdask.arrays import Json


def unknown_names(status: Json) -> list[str]:
    """A store of the first release has none."""
    return status.get("unknown_names") or [f"u[{index}]" for index in range(len(status.get("posterior_mean") or []))]
