"""The live controller: control law, guard, OPC UA, plan store and history."""
