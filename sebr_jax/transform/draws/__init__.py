"""The random parts of one draw: bootstrap weights, g at its nodes, and z."""
