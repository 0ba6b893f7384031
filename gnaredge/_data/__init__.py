"""Users' files, frames and labels, checked and turned into arrays."""
