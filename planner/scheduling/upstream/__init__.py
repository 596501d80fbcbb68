"""Schedules sources, lift stations and their reservoirs with the villages (after Hirano et al. 2017)."""
