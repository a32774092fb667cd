"""Callbacks for other libraries' trainers. `thalweg.callbacks` has their public names."""
