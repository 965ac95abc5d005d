"""Every design method in this package returns a verified `Design`, or raises `DesignError`."""
