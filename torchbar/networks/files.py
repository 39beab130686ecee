"""Opens a saved network of either family."""

from ..checks import InputError
from ..support.storage import PathLike, load_archive
from .counts import CountNetwork
from .network import FORMAT_VERSION, Network, network_file

KINDS = {kind.family.name: kind for kind in (Network, CountNetwork)}


def load_network(path: PathLike) -> Network:
    """Open a saved network, or the one in a run's folder."""
    facts, arrays = load_archive(network_file(path), "network", FORMAT_VERSION)
    try:
        return KINDS[facts.get("family", "binary")].from_archive(facts, arrays)
    except (KeyError, TypeError):
        raise InputError(f"{path} is damaged: parts of the network are missing.") from None
