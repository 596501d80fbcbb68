"""EPANET files and the EPANET engine, behind one adapter."""
