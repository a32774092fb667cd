name: cobyla
