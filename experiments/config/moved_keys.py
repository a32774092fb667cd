"""Config keys of earlier releases. Users' files and stored runs still have them."""

from typing import Any


def update_keys(values: dict[str, Any]) -> None:
    protocols = values.get("protocols")
    for protocol in protocols.values() if isinstance(protocols, dict) else ():
        if isinstance(protocol, dict) and "snowpac_radius" in protocol:
            radius = protocol.pop("snowpac_radius")
            protocol.setdefault("searcher_options", {})["snowpac"] = {"raw_radius": radius} if radius else {}
