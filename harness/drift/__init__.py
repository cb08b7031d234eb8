"""The drifting experiment: a controller and a simulator in closed loop, trained and evaluated."""
