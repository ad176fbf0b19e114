"""`ubdask check`: what can be found out about a problem before cluster time is spent."""
