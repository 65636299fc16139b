"""How fast to send: a model of each path, the controller that reads them, and the pacer."""
