"""Answers the stock clients of package indexes, model hubs and image registries.

What never changes is a *payload*, and becomes an ordinary object. What does is a *page*, which each agent
keeps for itself by the rules of HTTP.
"""
