"""Third-party optimisers, run through their own libraries."""
