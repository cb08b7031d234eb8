"""The drifting car: its model, its tracks, the roads that it is tried on, and its MPC problem."""
