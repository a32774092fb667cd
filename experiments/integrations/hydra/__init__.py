"""The Hydra sweeper, and Hydra's launchers as a backend."""
