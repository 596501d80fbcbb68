"""Schemes with sources, reservoirs and lift stations upstream of the villages (after Hirano et al. 2017)."""
