"""The simulated plant: EPANET, valve and pump dynamics, and an OPC UA server."""
