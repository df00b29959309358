"""The physical model: EPANET files in, SI arrays out."""
