"""The backend that runs trials under Ray Tune."""
