"""What scores points. Workers import this package and no other part of Thalweg."""
