"""Design methods. Each returns a verified `Design`, or raises `DesignError`."""
