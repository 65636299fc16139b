"""The public calls. Each checks its arguments, and puts storage, sockets and a state machine together."""
