"""The bridge to the SCADA: OPC UA sessions, tags, security and certificates."""
