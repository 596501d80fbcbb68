"""Loads a scheme of any kind, and its flows. EPANET is imported only for a scheme that needs it."""

from dataclasses import replace
from pathlib import Path

from planner.flows.base import Flows
from planner.flows.load import load_flows_and_notices
from planner.scheme.load import scheme_file, scheme_of
from planner.scheme.model import NetworkRules, Scheme
from userfiles.errors import InputError


def load_any_scheme(path: Path, flows_file: Path | None = None) -> Scheme:
    """From a scheme file, or one whose [network] table names a bare network. `flows_file` replaces the file named."""
    if path.suffix.lower() == ".inp":
        remedy = (
            f'Give a TOML file that holds its timezone, and [network] with file = "{path.name}". '
            "For a scheme of village tanks, `tankwise init` drafts one from an EPANET network."
        )
        raise InputError(path, "a network alone does not say where it is or what its rules are", remedy)
    file = scheme_file(path)
    if "network" in file.values and "tanks" not in file.values:
        from planner.scheduling.network.load import load_bare_scheme

        return load_bare_scheme(file, flows_file)
    scheme = scheme_of(file)
    if flows_file is None:
        return scheme
    return replace(scheme, network=flows_file) if scheme.network else replace(scheme, table=flows_file)


def load_to_plan(path: Path, rules: NetworkRules) -> tuple[Scheme, Flows, tuple[str, ...]]:
    """A scheme with its flows and their notices. It may be an .inp file alone, which is then given these rules."""
    if path.suffix.lower() != ".inp":
        scheme = load_any_scheme(path)
        return scheme, *load_any_flows(scheme)
    from planner.scheduling.network.load import bare_scheme
    from planner.scheduling.network.model import load_network

    network = load_network(path, rules)
    return bare_scheme(network), network, ()


def load_any_flows(scheme: Scheme) -> tuple[Flows, tuple[str, ...]]:
    """With notices on how the file was read. A bare network's flows are its EPANET model."""
    if scheme.network and scheme.network_rules:
        from planner.scheduling.network.model import load_network

        return load_network(scheme.network, scheme.network_rules), ()
    return load_flows_and_notices(scheme)
